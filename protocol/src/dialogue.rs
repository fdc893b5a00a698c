//! Changing a password, step by step (CSC-STD-002-85, section 4.2.2). PAM and the command line
//! lead the person through the same words.

use zeroize::Zeroizing;

use crate::{
    Id, Refusal,
    secrets::{Offer, Password, Step, Verdict},
};

const TRIES_AT_CHOOSING: usize = 3;

/// The person on one side, and the agent on the other.
pub trait Dialogue {
    fn say(&self, text: &str);

    /// Without an echo. Nothing, if the person has gone or cannot be asked.
    fn ask(&self, prompt: &str) -> Option<Password>;

    /// Takes what was said off the screen.
    fn erase(&self);

    /// Takes a turn first, if the step is a guess. An error is for the person to read.
    fn take(&self, step: Step) -> Result<Verdict, String>;

    /// Has a password checked, with a code as well if it needs one.
    fn prove(&self, password: Password, for_change: bool) -> Result<Verdict, String> {
        let step = |code| Step::Password { password: password.clone(), code, for_change };
        match self.take(step(None))? {
            Verdict::NeedsCode => {
                self.take(step(Some(self.ask("One-time code: ").ok_or(STOPPED)?)))
            }
            verdict => Ok(verdict),
        }
    }

    /// Gets the permit for a change that the person has asked for.
    fn permit(&self, needs_old: bool) -> Result<Id, String> {
        let old = if needs_old {
            self.ask("Current password: ").ok_or(STOPPED)?
        } else {
            Password::default()
        };
        match self.prove(old, true)? {
            Verdict::Right { permit: Some(permit), .. } => Ok(permit),
            Verdict::NotOurs => Err(Refusal::NoPassword.to_string()),
            _ => Err("That is not right. The password is unchanged.".into()),
        }
    }

    fn change(&self, permit: Id) -> Result<(), String> {
        let Verdict::Offer(offer) = self.take(Step::Offer { permit })? else {
            return Err(STOPPED.into());
        };
        let changed = choose(self, permit, &offer);
        self.erase();
        if changed.is_err() {
            let _ = self.take(Step::Change { permit, password: None });
        }
        changed.inspect(|()| self.say("Your password is changed."))
    }
}

const STOPPED: &str = "The password is unchanged.";

fn choose(dialogue: &(impl Dialogue + ?Sized), permit: Id, offer: &Offer) -> Result<(), String> {
    if let Some(rules) = &offer.rules {
        rules.lines().for_each(|line| dialogue.say(line));
        let answer = dialogue.ask("Type yes to accept these rules: ");
        answer.filter(|it| it.text().trim().eq_ignore_ascii_case("yes")).ok_or(STOPPED)?;
    }
    dialogue.say(
        "Make sure that no one can see your screen. Learn the new password, and type it twice.",
    );
    offer
        .label
        .iter()
        .for_each(|label| dialogue.say(&format!("Guard it as you would {label} material.")));
    dialogue.say(&Zeroizing::new(["Your new password is: ", &offer.password.text()].concat()));
    offer
        .or_chosen
        .iter()
        .for_each(|advice| dialogue.say(&format!("Or choose your own. {advice}")));
    for _ in 0..TRIES_AT_CHOOSING {
        let new = dialogue.ask("New password: ").ok_or(STOPPED)?;
        if dialogue.ask("New password again: ").ok_or(STOPPED)? != new {
            return Err(format!("The two differ. {STOPPED}"));
        }
        match dialogue.take(Step::Change { permit, password: Some(new) })? {
            Verdict::Done => return Ok(()),
            Verdict::Unfit { reasons } => reasons.iter().for_each(|reason| dialogue.say(reason)),
            _ => return Err(format!("That is not the password that was shown. {STOPPED}")),
        }
    }
    Err(STOPPED.into())
}

//! The `password` phase: `passwd`, and the change that an expired password forces at a login.

use std::cell::Cell;

use avouch_protocol::{
    Id, Refusal,
    dialogue::Dialogue,
    local::{Reply, Request},
    secrets::{self, Password, Step},
};

use crate::{
    Verdict,
    call::Call,
    ffi::Style,
    turn::{self, TurnAnswer},
};

/// PAM's conversation on one side, and the agent on the other.
pub(crate) struct PamDialogue<'a> {
    pub(crate) call: &'a Call<'a>,
    /// One that has been taken and not yet used.
    pub(crate) turn: Cell<Option<Id>>,
    pub(crate) for_change: bool,
}

/// libpam runs the stack twice: to see whether a change can be made, and then to make it.
pub(crate) fn change(call: &Call) -> Verdict {
    let prompts = PamDialogue { call, turn: Cell::new(None), for_change: true };
    let done = match call.remember(|memory| memory.permit) {
        Some(_) if call.pam.is_first_pass => Ok(()),
        Some(permit) => prompts.change(permit),
        None if !call.pam.is_first_pass => return Verdict::NoObjection,
        None => match inquire(call) {
            Ok(Some(needs_old)) => {
                prompts.permit(needs_old).map(|it| call.remember(|memory| memory.permit = Some(it)))
            }
            Ok(None) => return Verdict::NoObjection,
            Err(why) => Err(why),
        },
    };
    if !call.pam.is_first_pass {
        call.remember(|memory| memory.permit = None);
    }
    done.map_or_else(|why| turn::refuse(call, &why), |()| Verdict::Accept)
}

/// Whether the old password is needed, if the password is ours at all.
///
/// Root's `passwd NAME` and `chpasswd` set the local password, as they always have.
/// A crowded agent must not pass for "not ours", or the local password would change in its place.
fn inquire(call: &Call) -> Result<Option<bool>, String> {
    let is_by_root = nix::unistd::getuid().is_root() && !call.pam.is_forced;
    let question = Request::Step { turn: None, user: call.user(), step: Step::Inquire };
    match (!is_by_root).then(|| call.ask(&question)) {
        Some(Ok(Reply::Verdict(secrets::Verdict::Ours { needs_old }))) => Ok(Some(needs_old)),
        Some(Ok(Reply::Refused { reason: Refusal::Busy })) => {
            Err(format!("Avouch {}.", Refusal::Busy))
        }
        _ => Ok(None),
    }
}

impl Dialogue for PamDialogue<'_> {
    fn say(&self, text: &str) {
        self.call.show(Style::Info, text);
    }

    fn ask(&self, prompt: &str) -> Option<Password> {
        self.call.pam.ask(&std::ffi::CString::new(prompt).ok()?)
    }

    /// ssh shows escape sequences as text, so there the best that can be done is to scroll.
    fn erase(&self) {
        if !self.call.service().is_ssh() {
            return self.call.pam.show(Style::Info, c"\x1b[H\x1b[2J\x1b[3J");
        }
        self.call.pam.show(Style::Info, &std::ffi::CString::new([b'\n'; 100]).unwrap_or_default());
        self.say("Clear this terminal's history: it holds your new password.");
    }

    fn take(&self, step: Step) -> Result<secrets::Verdict, String> {
        let held = self.turn.take();
        let turn =
            if step.is_guess() { Some(held.map_or_else(|| self.new_turn(), Ok)?) } else { None };
        match self.call.ask(&Request::Step { turn, user: self.call.user(), step: step.clone() }) {
            Ok(Reply::Verdict(verdict)) => Ok(verdict),
            // It was taken for an earlier module's prompt, and has lapsed while the password was typed.
            Ok(Reply::Refused { reason: Refusal::TurnEnded }) if held.is_some() => self.take(step),
            reply => {
                Err(format!("Avouch {}.", reply.map_or(Refusal::Unavailable, Reply::into_refusal)))
            }
        }
    }
}

impl PamDialogue<'_> {
    fn new_turn(&self) -> Result<Id, String> {
        match turn::ask_for_turn(self.call, self.for_change) {
            TurnAnswer::Wanted(turn) => Ok(turn),
            other => Err(other.why()),
        }
    }
}

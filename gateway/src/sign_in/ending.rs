//! Ending sign-ins.

use avouch_api::{Done, Outcome, Perform, UserSignOut};
use avouch_policy::{SignIn, SignIns};
use avouch_protocol::PersonId;

use crate::{
    admin::{call::AdminCall, wording::counted},
    directory::{
        draft::Draft,
        lookup::{about_person, find_person},
    },
    error::{Error, Result},
    officers::actor::NOTHING,
};

impl Draft {
    pub(crate) fn sign_out(&mut self, person: &PersonId) -> Result<Done> {
        find_person(&self.directory, person)?;
        let count = self.end_sign_ins(person, "user sign-out", |_| true);
        let now = self.now;
        self.amend_subject(person, |it| it.since = now);
        Ok(Outcome::done(format!(
            "Ended {} of {person}, and their sessions in the console.",
            counted(count, "sign-in")
        )))
    }

    /// Gives how many it ended.
    pub(crate) fn end_sign_ins(
        &mut self,
        person: &PersonId,
        action: &str,
        ends: impl Fn(&SignIn) -> bool,
    ) -> usize {
        let (ended, all): (Vec<_>, Vec<_>) =
            self.directory.sign_ins_of(person).iter().copied().partition(ends);
        for sign_in in &ended {
            self.record(action, about_person(person), Some(sign_in), NOTHING);
        }
        if !ended.is_empty() {
            let is_left = !all.is_empty();
            self.take_steps(vec![(SignIns { person: person.clone(), all }.into(), is_left)]);
        }
        ended.len()
    }
}

impl Perform<UserSignOut, Error> for AdminCall {
    async fn perform(&self, UserSignOut { person, options }: UserSignOut) -> Result<Done> {
        self.edit(options, move |draft| draft.sign_out(&person)).await
    }
}

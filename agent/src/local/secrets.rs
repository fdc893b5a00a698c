//! Passes passwords and codes on to the gateway, where the host and the fleet both ask for that.

use avouch_protocol::{
    Id, Refusal, ServiceName,
    local::{Reply, User},
    report::Subject,
    secrets::{Step, Verdict, Within},
    wire::{self, Request, Steps},
};

use super::{Answer, Call};
use crate::inventory::accounts_with_password;

impl Call<'_> {
    /// Whether the gateway may be asked about this name. Without an emergency account that works,
    /// an outage would lock everyone out, so then the host keeps to its own passwords.
    pub(super) fn defers_to_gateway(&self, subject: &Subject) -> bool {
        let known = self.agent.state.known();
        let Some(emergency) = known.emergency_account() else { return false };
        let is_local =
            matches!(subject, Subject::Account(it) if it.uid == 0 || it.name == *emergency);
        !is_local
            && self.agent.state.dirs.takes_passwords().exists()
            && accounts_with_password().contains(emergency)
    }

    pub(super) async fn step(&self, turn: Option<Id>, user: Option<User>, step: Step) -> Answer {
        let provenance = self.agent.logins.provenance(self.caller).ok();
        let within = Within {
            login: provenance.and_then(|found| found.login),
            via: provenance.and_then(|found| found.via),
        };
        let verdict = match turn {
            Some(turn) if step.is_guess() => self.guess_at_gateway(turn, within, step).await?,
            Some(_) => return Err(Refusal::Malformed),
            None => self.step_of_a_change(user, within, step).await?,
        };
        Ok(Reply::Verdict(verdict))
    }

    async fn guess_at_gateway(
        &self,
        turn: Id,
        within: Within,
        mut step: Step,
    ) -> Result<Verdict, Refusal> {
        let guesses = &self.agent.guesses;
        if guesses.is_decoy(turn, self.caller.uid)? {
            // The gateway only spends the same time on it, so the host's own password stays here.
            step = Step::Password { password: Default::default(), code: None, for_change: false };
            let spent = self.send(Steps { account: None, turn: Some(turn), within, step }).await;
            if spent.is_err_and(|why| why == Refusal::Busy) {
                guesses.leave_to_gateway(turn);
                return Err(Refusal::Busy);
            }
            return Ok(Verdict::NotOurs);
        }
        let verdict = self.send(Steps { account: None, turn: Some(turn), within, step }).await;
        guesses.leave_to_gateway(turn);
        verdict
    }

    async fn step_of_a_change(
        &self,
        user: Option<User>,
        within: Within,
        step: Step,
    ) -> Result<Verdict, Refusal> {
        let account = match (self.caller.uid, user) {
            (0, Some(user)) => self.agent.accounts.describe(user),
            (_, user) => self.must_be_own(user, &ServiceName::avouch()).await?,
        };
        if step.is_guess() || !self.defers_to_gateway(&Subject::Account(account.clone())) {
            return Ok(Verdict::NotOurs);
        }
        self.send(Steps { account: Some(account), turn: None, within, step }).await
    }

    async fn send(&self, steps: Steps) -> Result<Verdict, Refusal> {
        match self.agent.uplink.ask_once(Request::Step(steps)).await {
            wire::Reply::Verdict(verdict) => Ok(verdict),
            other => Err(other.into_refusal()),
        }
    }
}

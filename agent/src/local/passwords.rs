//! Password attempts as PAM reports them.

use avouch_protocol::{
    Account, Id, Refusal, ServiceName,
    local::{Place, Purpose, Reply, User},
    report::{Attempt, Subject, name_digest},
};

use super::{Answer, Call, place};
use crate::{
    caller::has_hung_up,
    guesses::{Checker, Denial},
};

impl Call<'_> {
    pub(super) async fn turn(
        &self,
        typed: &[u8],
        user: Option<User>,
        place: Place,
        purpose: Purpose,
    ) -> Answer {
        if purpose == Purpose::Code {
            self.own_login_account().await?;
        }
        let (guesses, uid) = (&self.agent.guesses, self.caller.uid);
        let is_believed = self.speaks_for(&place.service).await?;
        let (subject, source) = if is_believed {
            (self.subject(typed, user), place::source(&place, self.caller))
        } else {
            (Subject::Account(self.must_be_own(user, &place.service).await?), self.caller.source())
        };
        let attempt = Attempt { reporter: uid, subject, service: place.service, source };
        if !is_believed && let Err(wait) = guesses.charge(uid, &attempt) {
            return Ok(Reply::Wait { wait });
        }
        let checker = match purpose {
            Purpose::Code => Checker::GatewayOfCode,
            _ if !self.defers_to_gateway(&attempt.subject) => Checker::Host,
            Purpose::Login if !avouch_wiring::pam_may_accept(&attempt.service) => Checker::Host,
            Purpose::Login | Purpose::Change => Checker::Gateway,
        };
        Ok(match guesses.take_turn((attempt, checker), || has_hung_up(self.socket)).await {
            Ok(turn) if guesses.is_decoy(turn, uid).is_ok() => Reply::Wanted { turn },
            Ok(turn) => {
                guesses.await_result(turn, &self.caller.process);
                Reply::Granted { turn }
            }
            Err(Denial::Wait(wait)) => Reply::Wait { wait },
            Err(Denial::Refused(reason)) => Reply::Refused { reason },
        })
    }

    pub(super) async fn outcome(&self, turn: Id, passed: bool) -> Answer {
        if let Err(reason) = self.agent.guesses.finish(turn, self.caller.uid, passed) {
            return Err(self.refuse(reason, None).await);
        }
        self.agent.store.sync().await;
        Ok(Reply::Done)
    }

    fn subject(&self, typed: &[u8], user: Option<User>) -> Subject {
        if let Some(user) = user {
            return Subject::Account(self.agent.accounts.describe(user));
        }
        let known = self.agent.state.known();
        let name = str::from_utf8(typed).ok().filter(|_| known.fleet().record_unknown_names);
        Subject::Unknown {
            digest: name_digest(&known.identity.credentials.name_key, typed),
            name: name.and_then(|name| name.parse().ok()),
        }
    }

    /// A screen locker runs as its user, and may speak of that account alone. It is not taken at
    /// its word on the name, which decides whose failures these are.
    pub(super) async fn must_be_own(
        &self,
        claimed: Option<User>,
        service: &ServiceName,
    ) -> Result<Account, Refusal> {
        if let Some(claimed) = claimed.filter(|claimed| claimed.uid == self.caller.uid) {
            match self.agent.accounts.by_name(&claimed.name).await {
                Ok(account) if account.uid == self.caller.uid => return Ok(account),
                Err(Refusal::LookupFailed) => return Err(Refusal::LookupFailed),
                _ => {}
            }
        }
        Err(self.refuse(Refusal::NotPermitted, Some(service)).await)
    }
}

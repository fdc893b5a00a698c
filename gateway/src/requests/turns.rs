//! Turns for password guesses, and their results (CSC-STD-002-85, section 4.3.4).

use std::sync::Arc;

use avouch_limiter::{Guess, Lane, Limiter, Turn, Verdict};
use avouch_protocol::{
    HostName, Id, Refusal, Span, Timestamp,
    report::{Attempt, Entry, Subject},
    wire::Reply,
};
use serde::{Deserialize, Serialize};

use super::{Answer, Desk, recorded};
use crate::{
    Gateway,
    audit::{Event, Kind},
    decision,
    directory::Host,
    limits::{self, KnownName, user_key},
    store::{self, Transaction, state},
};

/// A host may be away this long between taking a turn and giving its result.
const RESULT_AWAITED_FOR: Span = Span::days(30);

/// A guess that is being checked.
#[derive(Serialize, Deserialize)]
pub(super) struct OpenTurn {
    attempt: Attempt,
    turn: Turn,
}
state!(OpenTurn = "turn");

/// A turn that has been recorded as a failure for want of a result.
#[derive(Serialize, Deserialize)]
struct Lapsed;
state!(Lapsed = "lapsed turn");

fn key(host: &HostName, turn: Id) -> String {
    format!("{host}\n{turn}")
}

impl Gateway {
    pub(crate) async fn turn(self: &Arc<Self>, host: &Host, attempt: Attempt, id: Id) -> Reply {
        let cached = (host.id, attempt.clone());
        if let Some(wait) = self.blocked.wait(&cached) {
            return Reply::Wait { wait };
        }
        let reply = self.serve(host, move |desk| desk.turn(attempt, id)).await;
        if let Reply::Wait { wait } = reply {
            self.blocked.remember(cached, wait);
        }
        reply
    }

    /// Records each turn that has ended without a result as a failure.
    pub(crate) fn lapse_turns(
        &self,
        transaction: &mut Transaction<'_>,
    ) -> Result<(), store::Error> {
        let directory = &*transaction.directory();
        for (key, OpenTurn { attempt, turn }) in transaction.all()? {
            if turn.ends > transaction.now {
                continue;
            }
            transaction.delete::<OpenTurn>(&key);
            transaction.put(&key, &Lapsed, transaction.now + RESULT_AWAITED_FOR);
            if let Some(host) = directory.hosts.get(&turn.guess.host) {
                let mut desk = Desk { gateway: self, transaction, directory, host };
                desk.record_failure(&attempt, "no-result", turn.ends)?;
            }
        }
        Ok(())
    }
}

impl<'t> Desk<'_, 't> {
    fn turn(&mut self, attempt: Attempt, id: Id) -> Answer {
        let key = key(&self.host.name, id);
        if let Some(open) = self.transaction.get::<OpenTurn>(&key)? {
            let is_resent = open.attempt == attempt && open.turn.ends > self.transaction.now;
            return Ok(if is_resent { Reply::Granted } else { Reply::Queued });
        }
        let (guess, budget) = (self.guess(&attempt), self.gateway.settings.limits.turns_per_host);
        let allowance = self.allowance(&guess)?;
        if !limits::can_spend(self.transaction, &allowance, budget)? {
            return Ok(Refusal::Throttled.into());
        }
        Ok(match self.limit(|limiter| limiter.take_turn(&guess, id))? {
            Verdict::Wait(wait) => Reply::Wait { wait },
            Verdict::Queued => Reply::Queued,
            Verdict::Granted(turn) => {
                limits::spend(self.transaction, &allowance, budget)?;
                let until = self.transaction.now + RESULT_AWAITED_FOR;
                self.transaction.put(&key, &OpenTurn { attempt, turn }, until);
                Reply::Granted
            }
        })
    }

    /// Takes the result of a check, made at `time` on one of our turns or on the host's own.
    pub(super) fn note_guess(
        &mut self,
        mut attempt: Attempt,
        turn: Option<Id>,
        passed: bool,
        time: Timestamp,
    ) -> Result<(), store::Error> {
        let key = turn.map(|turn| key(&self.host.name, turn)).unwrap_or_default();
        if let Some(open) = self.transaction.get::<OpenTurn>(&key)? {
            self.transaction.delete::<OpenTurn>(&key);
            self.limit(|limiter| limiter.finish(&open.turn, passed))?;
            attempt = open.attempt;
        } else if self.transaction.get::<Lapsed>(&key)?.is_some() && !passed {
            self.transaction.delete::<Lapsed>(&key);
            return Ok(());
        } else {
            let (guess, budget) =
                (self.guess(&attempt), self.gateway.settings.limits.turns_per_host);
            let allowance = self.allowance(&guess)?;
            if passed || limits::spend(self.transaction, &allowance, budget)? {
                self.limit(|limiter| limiter.observe(&guess, passed, time))?;
            }
        }
        match passed {
            true => self.count_success(&self.describe_attempt(&attempt, Kind::Login), true),
            false => self.record_failure(&attempt, "wrong-password", time),
        }
    }

    fn record_failure(
        &mut self,
        attempt: &Attempt,
        reason: &str,
        time: Timestamp,
    ) -> Result<(), store::Error> {
        let event = self.describe_attempt(attempt, Kind::Failure);
        if let (None, Some(name)) = (&event.person, &event.account) {
            let until = self.transaction.now + self.gateway.settings.limits.guesses().forget_after;
            self.transaction.put(&self.guess(attempt).user, &KnownName(name.clone()), until);
        }
        let event =
            recorded(self.transaction, Event { time, reason: Some(reason.into()), ..event });
        self.count_unsuccessful(&event)
    }

    /// The key of the host's own budget. Each lane has one, so that strangers cannot use it up.
    fn allowance(&mut self, guess: &Guess) -> Result<String, store::Error> {
        let lane: Lane = self.limit(|limiter| limiter.lane(guess))?;
        Ok(format!("turns\n{}\n{}", self.host.name, lane.name()))
    }

    pub(super) fn limit<T>(
        &mut self,
        step: impl FnOnce(&mut Limiter<'_, Transaction<'t>>) -> T,
    ) -> T {
        let (limits, now) = (&self.gateway.settings.limits.guesses(), self.transaction.now);
        step(&mut Limiter { ledger: self.transaction, limits, now })
    }

    /// A host takes a person's turns only for an account that is linked to them there.
    pub(super) fn guess(&self, attempt: &Attempt) -> Guess {
        let (user, uid) = match &attempt.subject {
            Subject::Unknown { digest, .. } => (user_key::of_digest(digest), None),
            Subject::Account(account) => {
                let by_name = || user_key::of_name(self.directory, &account.name);
                let owner = decision::owner(self.directory, account, self.host);
                (owner.map_or_else(by_name, user_key::of_person), Some(account.uid))
            }
        };
        Guess { host: self.host.name.clone(), user, uid, source: attempt.source.clone() }
    }

    pub(super) fn describe_attempt(&self, attempt: &Attempt, kind: Kind) -> Event {
        let Attempt { subject, service, source } = attempt.clone();
        match subject {
            Subject::Account(account) => {
                self.describe_entry(&Entry { account, service, source }, kind)
            }
            Subject::Unknown { digest, name } => Event {
                account: name.filter(|_| self.gateway.settings.audit.record_unknown_names),
                name_digest: Some(digest),
                host: Some(self.host.name.clone()),
                service: Some(service),
                port: Some(source.port(&self.host.name)),
                ..Event::of(kind)
            },
        }
    }
}

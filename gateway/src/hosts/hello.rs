//! An agent's greeting: which run of it may speak for its host, and whether its clock is right.
//!
//! A new run always takes over, so that a restart costs nothing. If the run that it displaced then
//! comes back, both are alive and the key is cloned: the elder takes over again, and the younger
//! is barred.

use avouch_limiter::Budget;
use avouch_policy::Host;
use avouch_protocol::{
    Id, Port, Refusal, Span, Timestamp,
    wire::{self, HeldViews, Hello, Reply},
};
use avouch_store::{Event, StoreError};

use crate::{
    hosts::presence::{Greeting, MAX_CLOCK_OFFSET, Presence},
    limits,
    serve::agents::call::{AgentCall, Answer},
};

const TOO_OLD: &str = "its agent is too old for this gateway, and is refused; upgrade it";

const ALERT_AGAIN_AFTER: Span = Span::days(1);

/// Far more than a burst of takeovers, so that a clone cannot make us forget the original before
/// it comes back.
const REMEMBERED_RUNS: usize = 128;

/// A bar ends, so that a clone can stand in for an original that has gone.
const BARRED_FOR: Span = Span::minutes(10);

/// Each change of run is a change of the directory, which every gateway must read.
const TAKEOVERS: Budget = Budget::new(1, 60);

impl AgentCall<'_, '_> {
    pub(crate) fn hello(&mut self, hello: &Hello, from: Port, connection: Id) -> Answer {
        if hello.version < wire::VERSION {
            self.note_faults(Some(TOO_OLD.into()), None)?;
            return Ok(Refusal::Unsupported.into());
        }
        let (key, now) = (self.host.id.to_string(), self.transaction.now);
        let mut presence: Presence = self.transaction.get(&key)?.unwrap_or_default();
        presence.barred.retain(|(_, until)| *until > now);
        if presence.barred.iter().any(|(run, _)| *run == hello.instance) {
            return Ok(Refusal::ClonedHost.into());
        }
        if self.host.instance != Some(hello.instance) {
            if !limits::spend(self.transaction, &format!("takeovers\n{key}"), TAKEOVERS)? {
                let message = format!(
                    "agents with the key of {} keep displacing one another, the latest at {from}; \
                     unless it is restarting over and over, revoke the host",
                    self.host.name
                );
                self.alert_seldom(&mut presence.clone_alerted, Refusal::ClonedHost.code(), message);
                self.transaction.put(&key, &presence, now + Presence::KEPT_FOR);
                return Ok(Refusal::Throttled.into());
            }
            self.take_over(&mut presence, hello.instance, &from)?;
        }
        let offset = hello.now - now;
        self.check_clock(&mut presence, offset);
        presence.missed_since = None;
        presence.greeting = Some(Greeting {
            time: now,
            gateway: self.gateway.member.name.clone(),
            gateway_run: self.gateway.run,
            connection,
            left: None,
            from,
            software: hello.software.chars().filter(|c| matches!(c, ' '..='~')).take(64).collect(),
            clock_offset: offset.millis(),
        });
        self.transaction.put(&key, &presence, now + Presence::KEPT_FOR);
        Ok(Reply::Done)
    }

    pub(crate) fn is_connected(&mut self, host: &Host) -> Result<bool, StoreError> {
        let presence: Presence = self.transaction.get(&host.id.to_string())?.unwrap_or_default();
        let Some(greeting) = presence.greeting else { return Ok(false) };
        Ok(greeting.stands(
            self.transaction.get(greeting.gateway.as_str())?.as_ref(),
            self.transaction.now,
        ))
    }

    pub(crate) fn wrong_clock(&mut self, host: &Host) -> Result<Option<Span>, StoreError> {
        let presence: Presence = self.transaction.get(&host.id.to_string())?.unwrap_or_default();
        let offset = presence.greeting.map(|it| Span::from_millis(it.clock_offset));
        Ok(offset.filter(|offset| offset.abs() > MAX_CLOCK_OFFSET))
    }

    pub(crate) fn set_left(&mut self, connection: Id, has_left: bool) -> Answer {
        let (key, now) = (self.host.id.to_string(), self.transaction.now);
        let mut presence: Presence = self.transaction.get(&key)?.unwrap_or_default();
        if let Some(greeting) = presence.greeting.as_mut().filter(|it| it.connection == connection)
        {
            greeting.left = has_left.then(|| greeting.left.unwrap_or(now));
            self.transaction.put(&key, &presence, now + Presence::KEPT_FOR);
        }
        Ok(Reply::Done)
    }

    fn take_over(
        &mut self,
        presence: &mut Presence,
        run: Id,
        from: &Port,
    ) -> Result<(), StoreError> {
        let Presence { runs, barred, greeting, clone_alerted, .. } = presence;
        match runs.iter().position(|known| *known == run) {
            None => runs.push(run),
            Some(elder) => {
                let until = self.transaction.now + BARRED_FOR;
                barred.extend(runs.drain(elder + 1..).map(|younger| (younger, until)));
                let other = greeting.as_ref().map_or(from, |greeting| &greeting.from);
                let message = format!(
                    "two agents have the key of {}: the one at {from} is served, and the one at \
                     {other} is not; enrol that machine under its own name",
                    self.host.name
                );
                self.alert_seldom(clone_alerted, Refusal::ClonedHost.code(), message);
            }
        }
        runs.drain(..runs.len().saturating_sub(REMEMBERED_RUNS));
        barred.drain(..barred.len().saturating_sub(REMEMBERED_RUNS));
        self.transaction.set(Host { instance: Some(run), ..self.host.clone() })
    }

    fn check_clock(&mut self, presence: &mut Presence, offset: Span) {
        if offset.abs() > MAX_CLOCK_OFFSET {
            let side = if offset > Span::ZERO { "ahead of" } else { "behind" };
            let (host, seconds) = (&self.host.name, (offset.abs().millis() + 500) / 1000);
            let message = format!(
                "the clock of {host} is {seconds} s {side} the gateway's, so it gets no logins by ticket; set it"
            );
            self.alert_seldom(&mut presence.clock_alerted, "clock-offset", message);
        }
    }

    fn alert_seldom(&mut self, last: &mut Timestamp, reason: &str, message: String) {
        if self.transaction.now - *last >= ALERT_AGAIN_AFTER {
            *last = self.transaction.now;
            let host = Some(self.host.name.clone());
            self.transaction.record(Event { host, ..Event::alert(reason, message) });
        }
    }

    pub(crate) fn note_lock_taken(&mut self, number: u64) -> Answer {
        let (key, now) = (self.host.id.to_string(), self.transaction.now);
        let presence: Presence = self.transaction.get(&key)?.unwrap_or_default();
        if presence.last_lock < number {
            self.transaction.put(
                &key,
                &Presence { last_lock: number, ..presence },
                now + Presence::KEPT_FOR,
            );
        }
        Ok(Reply::Done)
    }

    /// A rotation waits until every host says that it trusts the new authorities.
    pub(crate) fn note_trust(&mut self, held: HeldViews) -> Answer {
        let trusts = held.trusts.min(self.directory.keyring.trust().newest);
        if trusts > self.host.trusts {
            self.transaction.set(Host { trusts, ..self.host.clone() })?;
        }
        Ok(Reply::Done)
    }
}

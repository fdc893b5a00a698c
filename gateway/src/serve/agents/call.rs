//! One call of one host, inside its transaction.

use std::sync::Arc;

use avouch_limiter::Checker;
use avouch_policy::{Host, current_host};
use avouch_protocol::{HostName, Refusal, wire::Reply};
use avouch_store::{Event, Kind, Reads, Snapshot, StoreError, Transaction, Urgency};

use crate::{
    directory::deadlines::expire,
    gateway::Gateway,
    hosts::presence::Presence,
    limits::{self, notice, streaks::Run, user_key},
};

/// Why a request goes no further.
#[derive(Debug)]
pub(crate) enum CallError {
    Refused(Refusal),
    Store(StoreError),
}

impl From<Refusal> for CallError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<StoreError> for CallError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl From<avouch_pki::Error> for CallError {
    fn from(error: avouch_pki::Error) -> Self {
        Self::Store(error.into())
    }
}

/// Separates a refusal, which is recorded, from a failure of the store, which undoes the job.
pub(crate) fn verdict<T>(result: Result<T, CallError>) -> Result<Result<T, Refusal>, StoreError> {
    match result {
        Ok(value) => Ok(Ok(value)),
        Err(CallError::Refused(refusal)) => Ok(Err(refusal)),
        Err(CallError::Store(error)) => Err(error),
    }
}

pub(crate) type Answer = Result<Reply, StoreError>;

/// One request of one host in good standing, inside its transaction.
pub(crate) struct AgentCall<'a, 't> {
    pub(crate) gateway: &'a Gateway,
    pub(crate) transaction: &'a mut Transaction<'t>,
    pub(crate) directory: &'a Snapshot,
    pub(crate) host: &'a Host,
}

/// How a call waits for the store.
pub(crate) struct Queueing {
    pub(crate) urgency: Urgency,
    /// What it will read, so that a batch can fetch all of that at once.
    pub(crate) reads: Option<Reads>,
}

impl Queueing {
    pub(crate) const NORMAL: Self = Self::at(Urgency::Normal);

    pub(crate) const fn at(urgency: Urgency) -> Self {
        Self { urgency, reads: None }
    }

    /// For a call that reads the host's `Presence`. A whole fleet makes these at once, after a
    /// restart or a lock.
    pub(crate) fn on_presence(urgency: Urgency, host: &Host) -> Self {
        Self { urgency, reads: Some(Presence::reads(vec![host.id])) }
    }
}

/// Runs a host's call, and gives its result once all that it implies is durable. A refusal does not
/// undo what the call wrote. When the store fails or is slow, the agent is told to ask elsewhere.
pub(crate) async fn in_transaction<T: Send + 'static, E: Into<CallError>>(
    gateway: &Arc<Gateway>,
    host: &Host,
    Queueing { urgency, reads }: Queueing,
    work: impl FnOnce(&mut AgentCall<'_, '_>) -> Result<T, E> + Send + 'static,
) -> Result<T, Refusal> {
    let shared = gateway.clone();
    let name = host.name.clone();
    let id = host.id;
    let job = move |transaction: &mut Transaction<'_>| {
        expire(transaction)?;
        let directory = &*transaction.directory();
        let host = match current_host(directory, &name, id) {
            Ok(host) => host,
            Err(reason) => return Ok(Err(reason)),
        };
        let mut call = AgentCall { gateway: &shared, transaction, directory, host };
        verdict(work(&mut call).map_err(Into::into))
    };
    gateway.in_time(gateway.store.write_reading(urgency, reads, job)).await?
}

/// Records a refusal of someone who has not shown that they are a host in good standing.
pub(crate) fn refuse_stranger(gateway: &Gateway, transaction: &mut Transaction<'_>, event: Event) {
    if let Some(event) = gateway.refusal_counter.sift(None, event, transaction.now) {
        transaction.record(event);
    }
}

/// Records the event, and an alert if no honest mistake explains it. Returns it as recorded.
/// A stranger raises none, or anyone could bury the alerts that matter.
pub(crate) fn record_refusal(
    transaction: &mut Transaction<'_>,
    by: Option<&HostName>,
    event: Event,
) -> Result<Event, StoreError> {
    let event = recorded(transaction, event);
    let alarms = [
        (Refusal::Replay, "an assertion was replayed"),
        (Refusal::TicketUsed, "a used ticket was presented again"),
        (Refusal::BadSignature, "a signature did not verify"),
        (Refusal::WrongOrigin, "a host vouched for an account of another host"),
    ];
    let alarm = alarms.iter().find(|(reason, _)| event.is_because(*reason));
    if let Some((reason, words)) = alarm.filter(|_| event.host.is_some()) {
        let alert = Event::alert(reason.code(), format!("{words} {}", event.parties()));
        let (count, cause) = (event.count, Some(event.id));
        limits::alert_on_word_of(transaction, by, Event { count, cause, ..alert.about(&event) })?;
    }
    Ok(event)
}

pub(crate) fn recorded(transaction: &mut Transaction<'_>, mut event: Event) -> Event {
    if event.time == Default::default() {
        event.time = transaction.now;
    }
    Event { id: transaction.record(event.clone()), ..event }
}

impl AgentCall<'_, '_> {
    /// Records an unsuccessful attempt, and gives the reply for it.
    pub(crate) fn refuse(&mut self, event: Event, reason: Refusal) -> Answer {
        if let Some(event) = self.sift(Event { kind: Kind::Refused, ..event }.because(reason)) {
            let event = record_refusal(self.transaction, Some(&self.host.name), event)?;
            self.count_unsuccessful(&event, None)?;
        }
        Ok(reason.into())
    }

    /// Records that we had nothing for an ssh connection. The person may have a key of their own.
    pub(crate) fn decline(&mut self, event: Event, reason: Refusal) -> Reply {
        if let Some(event) = self.sift(Event { kind: Kind::Declined, ..event }.because(reason)) {
            self.transaction.record(event);
        }
        reason.into()
    }

    fn sift(&self, event: Event) -> Option<Event> {
        self.gateway.refusal_counter.sift(Some(&self.host.name), event, self.transaction.now)
    }

    /// An attempt by ticket has no `checker`.
    pub(crate) fn count_unsuccessful(
        &mut self,
        event: &Event,
        checker: Option<Checker>,
    ) -> Result<(), StoreError> {
        let (host, user, port) = (&self.host.name, self.user_of(event), event.port.as_ref());
        Run { host, user: user.as_deref(), port, checker }.fail(self.transaction, event)?;
        notice::add_attempt(self.transaction, event)
    }

    pub(crate) fn count_success(
        &mut self,
        event: &Event,
        checker: Option<Checker>,
    ) -> Result<(), StoreError> {
        let (host, user, port) = (&self.host.name, self.user_of(event), event.port.as_ref());
        Run { host, user: user.as_deref(), port, checker }.succeed(self.transaction)
    }

    /// The user key that an event is charged to. An account that is only asked for is not one.
    fn user_of(&self, event: &Event) -> Option<String> {
        let name = event.origin.as_ref().map(|origin| &origin.account).or(event.account.as_ref());
        (event.person.as_ref().map(user_key::of_person))
            .or_else(|| event.name_digest.as_ref().map(user_key::of_digest))
            .or_else(|| name.map(|name| user_key::of_name(self.directory, name)))
    }

    /// The event `id`, if it is a login on this host: a host is believed only about itself.
    pub(crate) fn own_login(&mut self, id: Option<u64>) -> Result<Option<Event>, StoreError> {
        let event = id.map(|id| self.transaction.event(id)).transpose()?.flatten();
        let is_here = |event: &Event| event.host.as_ref() == Some(&self.host.name);
        Ok(event.filter(|event| event.kind == Kind::Login && is_here(event)))
    }
}

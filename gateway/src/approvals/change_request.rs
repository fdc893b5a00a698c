//! A change that waits for a second officer, and the turning on and off of that rule.

use avouch_api::{RequestRow, Wanted, WantedChange};
use avouch_policy::{Directory, Rank, RequestState, SecondOfficer, second_officer};
use avouch_protocol::{Digest, PersonId, Span, Timestamp};
use avouch_store::{Event, StoreError, Transaction, state};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    approvals::answer::{OWN_REQUEST, overlap},
    error::Result,
    officers::actor::{Actor, Denied},
};

/// For an answer, and after an approval for the change to be made.
pub(crate) const WAITS_FOR: Span = Span::days(3);
const KEPT_FOR: Span = Span::days(30);

/// A listing gives so many lines of each.
const MOST_LISTED: usize = 200;

/// Kept under its ID.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ChangeRequest {
    pub id: u64,
    /// Absent for the request to turn the rule off, which `gateway.toml` makes.
    pub person: Option<PersonId>,
    pub asker: Actor,
    /// Absent once the request is closed, or its change made.
    pub command: Option<Value>,
    /// What will change.
    pub lines: Vec<String>,
    /// Stands for the records that the change writes. A request of format 2 has none, and holds for
    /// just its lines.
    #[serde(default, rename = "records")]
    pub plan: Option<Digest>,
    /// Only the asker may see what the command prints, so they run it again themselves.
    pub prints_secret: bool,
    pub state: RequestState,
    pub approver: Option<Actor>,
    pub until: Timestamp,
}
state!(ChangeRequest = "change request");

impl ChangeRequest {
    pub(crate) fn open(
        transaction: &mut Transaction<'_>,
        asker: &Actor,
        command: Value,
        lines: Vec<String>,
    ) -> Self {
        let directory = transaction.directory();
        Self {
            id: directory.last_request + 1,
            person: asker.human(&directory),
            asker: asker.clone(),
            command: Some(command),
            lines,
            plan: None,
            prints_secret: false,
            state: RequestState::Pending,
            approver: None,
            until: transaction.now + WAITS_FOR,
        }
    }

    /// Stores a new request, and tells the officers.
    pub(crate) fn submit(&self, transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
        let rule = SecondOfficer::clone(&transaction.directory().second_officer);
        transaction.set(SecondOfficer { last_request: self.id, ..rule })?;
        self.keep(transaction, self.asker.did("request add"));
        let (id, name) = (self.id, &self.asker.name);
        let message = format!(
            "{name} asks for a change that widens access; another officer can run `avouch request show {id}`"
        );
        transaction.record(Event {
            request: Some(id),
            person: self.person.clone(),
            ..Event::alert("change-request", message)
        });
        Ok(())
    }

    /// `done` says who did what, and why.
    pub(crate) fn keep(&self, transaction: &mut Transaction<'_>, done: Event) {
        let after = Some(json!({ "state": self.state, "lines": self.first_lines() }));
        let (request, approver) = (Some(self.id), self.approver.as_ref().map(|it| it.name.clone()));
        transaction.record(Event { request, approver, person: self.person.clone(), after, ..done });
        transaction.put(&self.id.to_string(), self, transaction.now + KEPT_FOR);
    }

    pub(crate) fn close(self, transaction: &mut Transaction<'_>, done: Event, state: RequestState) {
        Self { state, command: None, lines: self.first_lines(), ..self }.keep(transaction, done);
    }

    pub(crate) fn is_open(&self, now: Timestamp) -> bool {
        self.command.is_some() && self.until > now
    }

    /// Why the actor may not approve it, if they may not. This searches the fleet.
    pub(crate) fn bars(&self, actor: &Actor, directory: &Directory) -> Option<String> {
        self.plainly_bars(actor, directory)
            .or_else(|| overlap(directory, self.person.as_ref()?, self.asker.place(), actor))
    }

    /// The part of [`Self::bars`] that is quick enough for a listing.
    fn plainly_bars(&self, actor: &Actor, directory: &Directory) -> Option<String> {
        let Some(person) = actor.person().filter(|_| !actor.is_token()) else {
            return Some("an officer approves in person, from their own host or a sign-in: not as root, nor by a token".into());
        };
        if let Err(Denied(reason)) = actor.must_be(Rank::Officer, directory) {
            return Some(reason.to_string());
        }
        if self.person.as_ref() == Some(person) {
            return Some(OWN_REQUEST.into());
        }
        unconfirmed(person, directory)
    }

    pub(crate) fn row(&self, actor: &Actor, directory: &Directory, now: Timestamp) -> RequestRow {
        let has_expired = self.command.is_some() && self.until <= now;
        RequestRow {
            id: self.id,
            person: self.person.clone(),
            state: if has_expired { RequestState::Expired } else { self.state },
            until: self.is_open(now).then_some(self.until),
            approver: self.approver.as_ref().map(|approver| approver.name.clone()),
            may_answer: self.plainly_bars(actor, directory).is_none(),
            wanted: Wanted::Change(WantedChange {
                asker: self.asker.name.clone(),
                change: self.lines.first().cloned(),
                lines: self.first_lines(),
            }),
        }
    }

    fn first_lines(&self) -> Vec<String> {
        let more = self.lines.len().checked_sub(MOST_LISTED + 1).filter(|more| *more > 0);
        let shown = self.lines.iter().take(MOST_LISTED + usize::from(more.is_none())).cloned();
        shown.chain(more.map(|more| format!("and {} more lines", more + 1))).collect()
    }
}

fn unconfirmed(person: &PersonId, directory: &Directory) -> Option<String> {
    (!directory.second_officer.approvers.contains(person)).then(|| {
        format!("only a source has made {person} an officer; `avouch role add` lets them approve")
    })
}

/// Turns the rule on if `gateway.toml` wants it. The officers of that moment may approve.
pub(crate) fn turn_on(
    transaction: &mut Transaction<'_>,
    is_wanted: bool,
) -> Result<(), StoreError> {
    let directory = transaction.directory();
    if is_wanted && !directory.second_officer.is_on {
        let (approvers, last_request) =
            (second_officer::officers(&directory), directory.last_request);
        let rule = SecondOfficer { is_on: true, approvers, last_request };
        transaction
            .record(Event { after: Some(json!(rule)), ..Actor::avouch().did("second-officer on") });
        transaction.set(rule)?;
    }
    Ok(())
}

/// At a gateway's start: a `gateway.toml` that no longer wants the rule only asks for its end.
pub(crate) fn follow_settings(
    transaction: &mut Transaction<'_>,
    is_wanted: bool,
) -> Result<(), StoreError> {
    let (now, actor) = (transaction.now, Actor::avouch());
    let asked = transaction
        .all::<ChangeRequest>()?
        .into_iter()
        .find(|(_, it)| it.person.is_none() && it.is_open(now));
    match asked {
        Some((_, request)) if is_wanted => {
            request.close(transaction, actor.did("request end"), RequestState::Ended)
        }
        None if !is_wanted && transaction.directory().second_officer.is_on => {
            let lines = vec!["- second_officer, as gateway.toml no longer has it".into()];
            ChangeRequest::open(transaction, &actor, "off".into(), lines).submit(transaction)?;
        }
        _ => {}
    }
    turn_on(transaction, is_wanted)
}

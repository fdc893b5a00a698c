//! With `second_officer`, each change is first tried. One that widens access is taken back and
//! becomes a request, unless another officer has approved just that.

use anyhow::{Context, Result, ensure};
use avouch_policy::{Directory, Record, RequestState, SecondOfficer, second_officer};
use avouch_protocol::Digest;
use avouch_store::{Event, Kind, Transaction};
use serde_json::{Value, json};

use crate::{
    admin::outcome::Outcome, approvals::change_request::ChangeRequest, directory::draft::line,
    officers::actor::Actor,
};

const MOST_OPEN: usize = 50;

/// A command that is shorter than this is shown too, for its options.
const SHORT: usize = 1000;

/// Fields that differ from one try of a command to the next. The command itself fixes their length.
const VARYING: [&str; 6] = ["expires", "issued", "ended", "due", "authority", "failures"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Waits {
    Never,
    /// The directory shows whether it widens.
    IfItWidens,
    Always,
    /// Always, and what it prints is a secret.
    ForItsAsker,
}

pub(crate) struct Scrutiny {
    pub(crate) waits: Waits,
    pub(crate) command: Value,
}

/// Ends an operation whose change was not made. It is no failure of the store's job.
#[derive(Debug, thiserror::Error)]
#[error("the change waits for a second officer")]
pub(crate) struct Waiting(pub(crate) Box<Outcome>);

impl Scrutiny {
    pub(crate) fn apply(
        &self,
        transaction: &mut Transaction<'_>,
        actor: &Actor,
        change: impl FnOnce(&mut Transaction<'_>) -> Result<Outcome>,
    ) -> Result<Result<Outcome, Waiting>> {
        let (before, savepoint, now) =
            (transaction.directory(), transaction.savepoint(), transaction.now);
        let outcome = change(transaction)?;
        let (records, mut events) = (transaction.records_written()?, transaction.events_written()?);
        events.retain(is_shown);
        let widens = match self.waits {
            Waits::IfItWidens => avouch_policy::widens(&before, &transaction.directory(), &records),
            _ => !events.is_empty() || !records.is_empty(),
        };
        if widens && actor.is_owner() {
            let what = events.first().and_then(|it| it.action.as_deref()).unwrap_or_default();
            let message =
                format!("{} has widened access with no second officer: {what}", actor.name);
            transaction.record(Event::alert("one-officer", message));
        } else if widens {
            let person = actor.human(&before).context(NO_PERSON)?;
            let (plan, mut own) = (plan(&events), transaction.all::<ChangeRequest>()?);
            own.retain(|(_, it)| it.is_open(now) && it.person.as_ref() == Some(&person));
            let same = own
                .iter()
                .map(|(_, it)| it)
                .find(|it| it.command.as_ref() == Some(&self.command))
                .cloned();
            let stands = |it: &ChangeRequest| {
                it.approver.as_ref().is_some_and(|by| it.bars(by, &before).is_none())
            };
            match same {
                Some(request) if request.plan == plan && stands(&request) => {
                    request.close(
                        transaction,
                        actor.did("request carry-out"),
                        RequestState::Approved,
                    );
                }
                same => {
                    transaction.roll_back(savepoint);
                    ensure!(
                        same.is_some() || own.len() < MOST_OPEN,
                        "you have {MOST_OPEN} open requests; end some first"
                    );
                    return self.ask(transaction, actor, (plan, &events), same).map(Err);
                }
            }
        }
        confirm_approvers(transaction, &before, &records)?;
        Ok(Ok(outcome))
    }

    fn ask(
        &self,
        transaction: &mut Transaction<'_>,
        actor: &Actor,
        (plan, events): (Digest, &[Event]),
        earlier: Option<ChangeRequest>,
    ) -> Result<Waiting> {
        let mut notes = Vec::new();
        let request = match earlier {
            Some(request) if request.plan == plan && request.state == RequestState::Pending => {
                request
            }
            earlier => {
                if let Some(stale) = earlier {
                    notes.push(format!("Request {} is closed: its change, or its approver's role, is no longer the same.", stale.id));
                    stale.close(transaction, actor.did("request end"), RequestState::Ended);
                }
                let command =
                    Some(format!("by the command {}", self.command)).filter(|it| it.len() < SHORT);
                let lines = events.iter().map(line).chain(command).collect();
                let request = ChangeRequest::open(transaction, actor, self.command.clone(), lines);
                let request = ChangeRequest {
                    plan,
                    prints_secret: self.waits == Waits::ForItsAsker,
                    ..request
                };
                request.submit(transaction)?;
                request
            }
        };
        let (id, then) =
            (request.id, if request.prints_secret { " Then run this command again." } else { "" });
        notes.push(format!(
            "Nothing has changed yet. This widens access, so another officer must run `avouch request approve {id}`.{then}"
        ));
        let row = request.row(actor, &transaction.directory(), transaction.now);
        Ok(Waiting(Outcome { is_no: true, notes, ..Outcome::lines([id.to_string()], row) }.into()))
    }
}

const NO_PERSON: &str = "this needs a second officer, so the first must be a known person; use a token or a console link of your own";

/// Which logins a change ends depends on the moment.
fn is_shown(event: &Event) -> bool {
    [Kind::Admin, Kind::Password].contains(&event.kind)
        && event.action.as_ref().is_some_and(|it| !it.starts_with("login "))
}

fn plan(events: &[Event]) -> Digest {
    let lines = events.iter().cloned().map(|mut event| {
        for fields in [&mut event.before, &mut event.after]
            .into_iter()
            .flatten()
            .flat_map(Value::as_object_mut)
        {
            fields
                .iter_mut()
                .filter(|(key, value)| VARYING.contains(&key.as_str()) && !value.is_null())
                .for_each(|(_, it)| *it = json!(true));
        }
        line(&event) + "\n"
    });
    Digest::of(&[lines.collect::<String>().as_bytes()])
}

/// Whoever has become an officer by this change may approve others.
fn confirm_approvers(
    transaction: &mut Transaction<'_>,
    before: &Directory,
    records: &[(Record, bool)],
) -> Result<()> {
    let (after, were) = (transaction.directory(), second_officer::officers(before));
    let is_named = |person| {
        records.iter().any(|it| matches!(it, (Record::Role(role), true) if role.person == person && role.role == avouch_policy::Rank::Officer))
    };
    let mut approvers = second_officer::officers(&after);
    approvers.retain(|it| {
        before.second_officer.approvers.contains(it) || !were.contains(it) || is_named(it.clone())
    });
    if approvers != after.second_officer.approvers {
        transaction
            .set(SecondOfficer { approvers, ..SecondOfficer::clone(&after.second_officer) })?;
    }
    Ok(())
}

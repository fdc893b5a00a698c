//! With `second_officer`, each change is first tried. One that widens access is taken back and
//! becomes a request, unless another officer has approved just that command and just those records.

use avouch_api::{Approval, Command, Outcome, RequestRow};
use avouch_policy::{Directory, Rank, Record, RequestState, SecondOfficer, second_officer};
use avouch_protocol::{Digest, PersonId};
use avouch_store::{Event, Kind, Transaction};
use serde_json::{Value, json};

use crate::{
    admin::call::Change,
    approvals::change_request::ChangeRequest,
    directory::draft::line,
    error::{Result, ensure},
    officers::actor::Actor,
};

const MOST_OPEN: usize = 50;

/// A command that is shorter than this is shown too, for its options.
const SHORT: usize = 1000;

/// A command whose change may have to wait.
pub(crate) struct Proposal {
    approval: Approval,
    command: Value,
}

/// What a change has done in its transaction so far.
pub(crate) struct Trial {
    records: Vec<(Record, bool)>,
    /// Those that an approver is shown.
    events: Vec<Event>,
    plan: Digest,
}

/// Stands for what these steps do, whenever they are taken. An approval is bound to it, and so is
/// the second half of `avouch apply`.
pub(crate) fn plan_of(steps: &[(Record, bool)], rests_on: &Value) -> Digest {
    let lasting = steps.iter().filter_map(|(record, present)| {
        Some((second_officer::substance(record, *present)?, present))
    });
    let mut lines: Vec<_> = lasting.map(|step| json!(step).to_string()).collect();
    // A rule's place in the store's order depends on the ID that it gets.
    lines.sort();
    Digest::of(&[lines.join("\n").as_bytes(), b"\n", rests_on.to_string().as_bytes()])
}

impl Trial {
    pub(crate) fn of(change: &Change<'_, '_>) -> Result<Self> {
        let records = change.transaction.records_written()?;
        let mut events = change.transaction.events_written()?;
        // Which logins a change ends depends on the moment.
        events.retain(|event| {
            [Kind::Admin, Kind::Password].contains(&event.kind)
                && event.action.as_ref().is_some_and(|action| !action.starts_with("login "))
        });
        Ok(Self { plan: plan_of(&records, &change.rests_on), records, events })
    }

    fn is_that_of(&self, request: &ChangeRequest) -> bool {
        match request.plan {
            Some(plan) => plan == self.plan,
            None => request.lines == self.lines(),
        }
    }

    fn lines(&self) -> Vec<String> {
        self.events.iter().map(line).collect()
    }
}

impl Proposal {
    pub(crate) fn of(command: &Command) -> Self {
        Self { approval: command.approval(), command: json!(command) }
    }

    /// Lets the change through if it widens nothing, or by spending its approval, or with an alert
    /// if it is root's. Gives false if it has to wait.
    pub(crate) fn let_through(&self, trial: &Trial, change: &mut Change<'_, '_>) -> Result<bool> {
        let Change { transaction, directory: before, actor, .. } = change;
        let widens = match self.approval {
            Approval::IfItWidens => {
                avouch_policy::widens(before, &transaction.directory(), &trial.records)
            }
            _ => !trial.events.is_empty() || !trial.records.is_empty(),
        };
        if !widens {
            return Ok(true);
        }
        if actor.is_owner() {
            let action = trial.events.first().and_then(|event| event.action.as_deref());
            let message = format!(
                "{} has widened access with no second officer: {}",
                actor.name,
                action.unwrap_or_default()
            );
            transaction.record(Event::alert("one-officer", message));
            return Ok(true);
        }
        let own = open_requests_of(transaction, actor, before)?;
        let approved = own.into_iter().find(|request| {
            request.command.as_ref() == Some(&self.command)
                && trial.is_that_of(request)
                && request.approver.as_ref().is_some_and(|by| request.bars(by, before).is_none())
        });
        let Some(request) = approved else { return Ok(false) };
        request.close(transaction, actor.did("request carry-out"), RequestState::Approved);
        Ok(true)
    }

    /// Makes a request of a change that was taken back, unless the same one is pending.
    pub(crate) fn ask(
        &self,
        trial: &Trial,
        change: &mut Change<'_, '_>,
    ) -> Result<Outcome<RequestRow>> {
        let Change { transaction, directory, actor, .. } = change;
        let own = open_requests_of(transaction, actor, directory)?;
        let mut earlier =
            own.iter().find(|request| request.command.as_ref() == Some(&self.command));
        ensure!(
            earlier.is_some() || own.len() < MOST_OPEN,
            Conflict,
            "you have {MOST_OPEN} open requests; end some first"
        );
        let mut notes = Vec::new();
        let is_stale = |request: &mut &ChangeRequest| {
            request.state != RequestState::Pending || !trial.is_that_of(request)
        };
        if let Some(stale) = earlier.take_if(is_stale) {
            let why = if trial.is_that_of(stale) {
                "its approver may no longer approve it"
            } else {
                "the command would now change something else"
            };
            notes.push(format!("Request {} is closed: {why}.", stale.id));
            stale.clone().close(transaction, actor.did("request end"), RequestState::Ended);
        }
        let request = match earlier {
            Some(pending) => pending.clone(),
            None => self.submit(trial, transaction, actor)?,
        };
        let id = request.id;
        let then = if request.prints_secret { " Then run this command again." } else { "" };
        notes.push(format!(
            "Nothing has changed yet. This widens access, so another officer must run `avouch request approve {id}`.{then}"
        ));
        let row = request.row(actor, &transaction.directory(), transaction.now);
        Ok(Outcome { is_no: true, notes, ..Outcome::lines([id.to_string()], row) })
    }

    fn submit(
        &self,
        trial: &Trial,
        transaction: &mut Transaction<'_>,
        asker: &Actor,
    ) -> Result<ChangeRequest> {
        let mut lines = trial.lines();
        let command = format!("by the command {}", self.command);
        if command.len() < SHORT {
            lines.push(command);
        }
        let request = ChangeRequest {
            plan: Some(trial.plan),
            prints_secret: self.approval == Approval::ForItsAsker,
            ..ChangeRequest::open(transaction, asker, self.command.clone(), lines)
        };
        request.submit(transaction)?;
        Ok(request)
    }
}

fn open_requests_of(
    transaction: &mut Transaction<'_>,
    actor: &Actor,
    directory: &Directory,
) -> Result<Vec<ChangeRequest>> {
    let person = actor.human(directory);
    ensure!(
        person.is_some(),
        Conflict,
        "this needs a second officer, so the first must be a known person; use a token or a console link of your own"
    );
    let all = transaction.all::<ChangeRequest>()?.into_iter().map(|(_, request)| request);
    Ok(all.filter(|request| request.is_open(transaction.now) && request.person == person).collect())
}

/// Whoever has become an officer by this change may approve others.
pub(crate) fn confirm_approvers(trial: &Trial, change: &mut Change<'_, '_>) -> Result<()> {
    let before = change.directory;
    let after = change.transaction.directory();
    let were_officers = second_officer::officers(before);
    let is_named = |person: &PersonId| {
        trial.records.iter().any(|step| {
            matches!(step, (Record::Role(role), true) if role.person == *person && role.role == Rank::Officer)
        })
    };
    let mut approvers = second_officer::officers(&after);
    approvers.retain(|person| {
        before.second_officer.approvers.contains(person)
            || !were_officers.contains(person)
            || is_named(person)
    });
    if approvers != after.second_officer.approvers {
        let rule = SecondOfficer { approvers, ..SecondOfficer::clone(&after.second_officer) };
        change.transaction.set(rule)?;
    }
    Ok(())
}

//! Changes to people, links and rules, worked out on a copy of the directory. Each step sees those
//! before it, and nothing is stored until all have succeeded.

use std::collections::HashSet;

use avouch_policy::{Directory, Record};
use avouch_protocol::{Digest, HostName, Id, PersonId, PublicKey, Reason, Timestamp};
use avouch_store::{Event, Part, Snapshot, StoreError, Transaction};
use serde::Serialize;
use serde_json::Value;

use crate::{
    approvals::second_officer::plan_of,
    error::{Result, ensure},
    officers::actor::Actor,
};

/// Storing more steps than this may take longer than a login's transaction is allowed to.
const MANY: usize = 1000;

/// Each takes about 4 KiB of memory until all are stored.
pub(crate) const MOST_CHANGES: usize = 300_000;

/// So many steps of a large change are stored in one commit.
const PART: usize = 60;

pub(crate) const CHANGED: &str =
    "the directory changed meanwhile, so nothing was done; run this again";

const MOST_REMARKS: usize = 50;

pub(crate) struct Draft {
    /// With the steps so far.
    pub(crate) directory: Directory,
    based_on: u64,
    pub(crate) now: Timestamp,
    pub(crate) actor: Actor,
    /// Goes into each event.
    pub(crate) reason: Option<Reason>,
    /// People and hosts whose logins are to end even if an earlier command spared them.
    pub(crate) spares_no_more: Vec<Spared>,
    records: Vec<(Record, bool)>,
    /// The steps so far are in the store already, as the parts of this change.
    staged: Option<Id>,
    pub(crate) events: Vec<Event>,
    /// What the officer should know besides.
    pub(crate) remarks: Vec<String>,
}

pub(crate) enum Spared {
    Of(PersonId),
    From(PublicKey),
}

impl Draft {
    pub(crate) fn new(snapshot: &Snapshot, now: Timestamp, actor: &Actor) -> Self {
        let (directory, based_on, actor) =
            (snapshot.directory.clone(), snapshot.revision, actor.clone());
        let (reason, spares_no_more, records, events, remarks) = Default::default();
        Self {
            directory,
            based_on,
            now,
            actor,
            reason,
            spares_no_more,
            records,
            staged: None,
            events,
            remarks,
        }
    }

    pub(crate) fn set(&mut self, record: impl Into<Record>) {
        self.step(record.into(), true);
    }

    pub(crate) fn unset(&mut self, record: impl Into<Record>) {
        self.step(record.into(), false);
    }

    pub(crate) fn take_steps(&mut self, steps: Vec<(Record, bool)>) {
        steps.into_iter().for_each(|(record, present)| self.step(record, present));
    }

    fn step(&mut self, record: Record, present: bool) {
        self.directory.enter(record.clone(), present);
        self.records.push((record, present));
    }

    pub(crate) fn record(
        &mut self,
        action: &str,
        about: Event,
        before: Option<impl Serialize>,
        after: Option<impl Serialize>,
    ) {
        let reason = self.reason.as_ref().map(ToString::to_string);
        self.events.push(Event { reason, ..self.actor.changed(action, &about, before, after) });
    }

    pub(crate) fn remark(&mut self, remark: String) {
        if self.remarks.len() < MOST_REMARKS && !self.remarks.contains(&remark) {
            self.remarks.push(remark);
        }
    }

    /// For a draft that will never be stored, and must not grow. Gives how many changes they were.
    pub(crate) fn discard_steps(&mut self) -> usize {
        self.records.clear();
        self.events.drain(..).count()
    }

    /// Stands for the steps so far, and for what `rests_on` says.
    pub(crate) fn plan(&self, rests_on: &Value) -> Digest {
        plan_of(&self.records, rests_on)
    }

    /// A line for each change.
    pub(crate) fn lines(&self) -> Vec<String> {
        self.events.iter().map(line).collect()
    }

    /// Whatever works through a file asks this at each step.
    pub(crate) fn check_size(&self) -> Result<()> {
        ensure!(
            self.events.len() <= MOST_CHANGES,
            Unacceptable,
            "nothing was done, because the file makes over {MOST_CHANGES} changes; make them in parts"
        );
        Ok(())
    }

    /// The hosts whose records its steps replace.
    pub(crate) fn hosts_set(&self) -> Vec<HostName> {
        let name = |(record, _): &(Record, bool)| match record {
            Record::Host(host) => Some(host.name.clone()),
            _ => None,
        };
        self.records.iter().filter_map(name).collect()
    }

    pub(crate) fn is_large(&self) -> bool {
        self.records.len() > MANY
    }

    /// Takes the steps out, for the caller to stage before the draft is stored.
    pub(crate) fn take_parts(&mut self) -> (Id, Vec<Part>) {
        let (change, mut last) = (*self.staged.insert(Id::random()), HashSet::new());
        let records = std::mem::take(&mut self.records).into_iter().rev();
        let mut records: Vec<_> = records.filter(|(record, _)| last.insert(record.key())).collect();
        records.reverse();
        let (mut records, now) = (records.into_iter(), self.now);
        let mut events =
            std::mem::take(&mut self.events).into_iter().map(|it| Event { time: now, ..it });
        let part = || {
            let part = Part {
                change,
                records: records.by_ref().take(PART).collect(),
                events: events.by_ref().take(PART).collect(),
            };
            (!part.records.is_empty() || !part.events.is_empty()).then_some(part)
        };
        (change, std::iter::from_fn(part).collect())
    }

    pub(crate) fn store(self, transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
        if self.staged.map(|change| transaction.put_in_force(change)).transpose()? == Some(false) {
            return Err(StoreError::Unusable(CHANGED.into()));
        }
        if self.records.len() > MANY {
            transaction.take_long()?;
        }
        for event in self.events {
            transaction.record(event);
        }
        transaction.adopt((self.directory, self.based_on), self.records)
    }
}

/// `+ user link alice accounts="alice@ws1" vouch=true`.
pub(crate) fn line(Event { action, person, host, before, after, .. }: &Event) -> String {
    let fields = |value: &Value| {
        let shown = value.as_object().into_iter().flatten().filter(|(key, value)| {
            let is_noise = ["id", "lock_number", "person", "since", "source_id", "uids"]
                .contains(&key.as_str());
            !is_noise
                && !value.is_null()
                && **value != false
                && (*key != "standing" || **value != "active")
        });
        let field = |(key, value): (&String, &Value)| format!(" {key}={value}");
        shown.map(field).collect::<String>()
    };
    let (sign, what) = match (before, after) {
        (Some(before), Some(after)) => ('~', format!("{} ->{}", fields(before), fields(after))),
        (Some(gone), None) => ('-', fields(gone)),
        (None, new) => ('+', new.as_ref().map(fields).unwrap_or_default()),
    };
    let person = person.as_ref().map(|person| format!(" {person}"));
    let subject = person.or(host.as_ref().map(|host| format!(" {host}"))).unwrap_or_default();
    format!("{sign} {}{subject}{what}", action.as_deref().unwrap_or_default())
}

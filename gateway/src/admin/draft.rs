//! Changes to people, links and rules, worked out on a copy of the directory. Each step sees those
//! before it, and nothing is stored until all have succeeded.

use anyhow::{Result, ensure};
use avouch_protocol::Timestamp;
use serde::Serialize;

use super::{Actor, Office, Outcome};
use crate::{
    audit::Event,
    directory::{Directory, Record},
    store::{self, Transaction},
};

/// Storing more steps than this may take longer than a login's transaction is allowed to.
const MANY: usize = 1000;

/// Each takes about 4 KiB of memory until all are stored.
pub(super) const MOST_CHANGES: usize = 300_000;

pub(super) struct Draft {
    /// With the steps so far.
    pub(super) directory: Directory,
    pub(super) now: Timestamp,
    actor: Actor,
    records: Vec<(Record, bool)>,
    pub(super) events: Vec<Event>,
}

impl Draft {
    pub(super) fn new(directory: &Directory, now: Timestamp, actor: &Actor) -> Self {
        let (directory, actor) = (directory.clone(), actor.clone());
        Self { directory, now, actor, records: Vec::new(), events: Vec::new() }
    }

    pub(super) fn set(&mut self, record: impl Into<Record>) {
        self.step(record.into(), true);
    }

    pub(super) fn unset(&mut self, record: impl Into<Record>) {
        self.step(record.into(), false);
    }

    fn step(&mut self, record: Record, present: bool) {
        self.directory.enter(record.clone(), present);
        self.records.push((record, present));
    }

    pub(super) fn record(
        &mut self,
        action: &str,
        about: Event,
        before: Option<impl Serialize>,
        after: Option<impl Serialize>,
    ) {
        self.events.push(self.actor.changed(action, &about, before, after));
    }

    /// Whatever works through a file asks this at each step.
    pub(super) fn check_size(&self) -> Result<()> {
        ensure!(
            self.events.len() <= MOST_CHANGES,
            "nothing was done, because the file makes over {MOST_CHANGES} changes; make them in parts"
        );
        Ok(())
    }

    pub(super) fn store(self, transaction: &mut Transaction<'_>) -> Result<(), store::Error> {
        if self.records.len() > MANY {
            transaction.take_long()?;
        }
        for event in self.events {
            transaction.record(event);
        }
        transaction.adopt(self.directory, self.records)
    }
}

impl Office {
    pub(super) async fn edit(
        &self,
        edit: impl FnOnce(&mut Draft) -> Result<Outcome> + Send + 'static,
    ) -> Result<Outcome> {
        self.change(|change| {
            let mut draft = Draft::new(change.directory, change.transaction.now, change.actor);
            let outcome = edit(&mut draft)?;
            draft.store(change.transaction)?;
            Ok(outcome)
        })
        .await
    }
}

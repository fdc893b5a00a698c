//! Makes a large change all at once, and yet holds no login up.
//!
//! Its parts are first stored as state, a commit each, where they have no effect. One small commit
//! puts them all in force. Then they become ordinary records and events, again a commit each.

use std::sync::Arc;

use avouch_protocol::{Id, Span, Timestamp};

use crate::{
    error::StoreError,
    log::memory::Memory,
    name::Name,
    staged::{Part, Staged, Staging},
    transaction::Transaction,
    values::{State, parse},
};

/// Each part renews it, so this is how long a change whose gateway has died is in the way.
const LEASE: Span = Span::seconds(5);

pub(crate) fn is_under_way(memory: &Memory) -> bool {
    [Staging::KIND, Part::KIND]
        .iter()
        .any(|kind| memory.values(kind, "", memory.seen).next().is_some())
}

impl Transaction<'_> {
    /// Stores one part. Returns false if another large change is in the way.
    pub fn stage(&mut self, number: usize, part: Part) -> Result<bool, StoreError> {
        let is_free = match self.get::<Staging>("")? {
            Some(staging) => staging.change == part.change && !staging.is_in_force,
            None => number == 0 && !is_under_way(self.memory),
        };
        if is_free {
            self.put("", &Staging { change: part.change, is_in_force: false }, self.now + LEASE);
            self.put(&format!("{number:08}"), &part, Timestamp::MAX);
            let snapshot = Arc::make_mut(&mut self.directory);
            Staged::add(&mut snapshot.staged, part, &snapshot.directory);
        }
        Ok(is_free)
    }

    /// Returns false, and does nothing, if something has come between.
    pub fn put_in_force(&mut self, change: Id) -> Result<bool, StoreError> {
        let is_whole =
            self.directory.staged.as_ref().is_some_and(|it| it.change == change && !it.is_spoilt)
                && self.get::<Staging>("")?.is_some_and(|it| it.change == change);
        if is_whole {
            self.put("", &Staging { change, is_in_force: true }, Timestamp::MAX);
            Arc::make_mut(&mut self.directory).put_in_force(change);
        }
        Ok(is_whole)
    }

    pub fn give_up_staging(&mut self, change: Id) -> Result<(), StoreError> {
        if self.get::<Staging>("")?.is_some_and(|it| it.change == change && !it.is_in_force) {
            self.delete::<Staging>("");
        }
        Ok(())
    }

    /// Makes one part ordinary, or drops one that was given up. Returns whether there may be more.
    pub fn unstage(&mut self) -> Result<bool, StoreError> {
        let header = Name::new(Staging::KIND, "");
        let staging = self.get::<Staging>("")?;
        if staging.as_ref().is_some_and(|it| !it.is_in_force) {
            return Ok(false);
        }
        // What is committed says when it came into force, so that must be all there is.
        if self.written(&header).is_some() {
            return Ok(true);
        }
        let memory = self.memory;
        let made = |name: &Name| memory.entries.get(name).map(|entry| entry.made.position);
        let mut parts = memory.values(Part::KIND, "", self.now);
        let Some((key, body)) =
            parts.find(|(key, _)| self.written(&Name::new(Part::KIND, *key)).is_none())
        else {
            self.delete::<Staging>("");
            return Ok(false);
        };
        self.delete::<Part>(key);
        let Some(since) = staging.and(made(&header)) else {
            Arc::make_mut(&mut self.directory).staged = None;
            return Ok(true);
        };
        let Part { records, events, .. } = parse(body)?;
        for (order, (record, present)) in (0..).zip(records) {
            let key = record.key();
            let is_outdated = self.earlier.records.contains_key(&key)
                || made(&Name::of_record(key)) > Some(since);
            if !is_outdated {
                self.write_record(&record, present, order);
            }
        }
        for event in events {
            self.record(event);
        }
        Ok(true)
    }
}

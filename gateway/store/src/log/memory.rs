//! The log's values as a gateway knows them, and new entries on their way there.

use std::collections::{BTreeMap, BTreeSet};

use avouch_protocol::Timestamp;

use super::{
    entry::{Entry, Place},
    extent::{Change, Extent},
};
use crate::{
    engine::Statement,
    head::Head,
    name::{Name, WRITER},
    row::millis,
};

/// The latest entry for each name.
pub(crate) type Entries = BTreeMap<Name, Entry>;

#[derive(Default)]
pub(crate) struct Memory {
    /// Without those that delete. A record that was removed stays, so that its ID is not used again.
    pub(crate) entries: Entries,
    by_position: BTreeSet<(u64, Name)>,
    by_expiry: BTreeSet<(u64, Name)>,
    /// As they were last seen committed, and when that was.
    pub(crate) head: Head,
    pub(crate) extent: Extent,
    pub(crate) seen: Timestamp,
}

/// What a commit adds to the log.
pub(crate) struct Update {
    pub(crate) entries: Entries,
    pub(crate) extent: Extent,
}

/// Makes an [`Update`], and the statements that store it.
pub(crate) struct Appender<'a> {
    memory: &'a Memory,
    writer: u64,
    update: Update,
    statements: Vec<Statement>,
}

impl Memory {
    pub(crate) fn of(entries: Entries, extent: Extent) -> Self {
        let mut memory = Self::default();
        memory.apply(Update { entries, extent });
        memory
    }

    pub(crate) fn apply(&mut self, Update { entries, extent }: Update) {
        self.extent = extent;
        for (name, entry) in entries {
            if let Some(old) = self.entries.remove(&name) {
                self.by_position.remove(&(old.position, name.clone()));
                self.by_expiry.remove(&(old.until, name.clone()));
            }
            if entry.body.is_empty() {
                continue;
            }
            self.by_position.insert((entry.position, name.clone()));
            if !name.is_record() {
                self.by_expiry.insert((entry.until, name.clone()));
            }
            self.entries.insert(name, entry);
        }
    }

    /// Whether that entry is part of this history.
    pub(crate) fn knows(&self, place: Place) -> bool {
        place.position <= self.reach_of(place.writer)
    }

    /// The position of the writer's last entry.
    pub(crate) fn reach_of(&self, writer: u64) -> u64 {
        if writer == self.extent.last.writer {
            return self.extent.last.position;
        }
        let noted = self.entries.get(&Name::new(WRITER, writer.to_string()));
        noted.and_then(|entry| entry.body.parse().ok()).unwrap_or(0)
    }

    /// The names and positions of its entries, oldest first.
    pub(crate) fn oldest(&self) -> impl Iterator<Item = &(u64, Name)> {
        self.by_position.iter()
    }

    pub(crate) fn expired(&self, now: Timestamp) -> impl Iterator<Item = &Name> {
        let expired = self.by_expiry.iter().take_while(move |(end, _)| *end <= millis(now));
        expired.map(|(_, name)| name)
    }

    pub(crate) fn body(&self, name: &Name, now: Timestamp) -> Option<&str> {
        self.entries.get(name)?.live_body(now)
    }

    /// The keys and bodies of a kind's live values, from the key `first`.
    pub(crate) fn values(
        &self,
        kind: &'static str,
        first: &str,
        now: Timestamp,
    ) -> impl Iterator<Item = (&str, &str)> + use<'_> {
        let from_first = self.entries.range(Name::new(kind, first)..);
        let of_kind = from_first.take_while(move |(name, _)| name.kind == kind);
        of_kind.filter_map(move |(name, entry)| Some((name.key.as_str(), entry.live_body(now)?)))
    }
}

/// The entry that notes how far a writer has come.
pub(crate) fn reach(Place { writer, position }: Place) -> (Name, Entry) {
    let entry = Entry {
        body: position.to_string(),
        until: millis(Timestamp::MAX),
        made: Place::default(),
        position: 0,
    };
    (Name::new(WRITER, writer.to_string()), entry)
}

impl<'a> Appender<'a> {
    pub(crate) fn new(memory: &'a Memory, writer: u64) -> Self {
        let update = Update { entries: Entries::new(), extent: memory.extent.clone() };
        Self { memory, writer, update, statements: Vec::new() }
    }

    /// Gives the name a new value. An empty body deletes it.
    pub(crate) fn write(&mut self, name: Name, body: String, until: u64) {
        let made = self.next_place();
        // What runs out by itself does so again after a roll-back.
        let has_expired = body.is_empty() && self.memory.body(&name, self.memory.seen).is_none();
        if !name.is_routine() && !has_expired {
            self.update.extent.change = Change { place: made, time: self.memory.seen };
        }
        self.push(name, Entry { body, until, made, position: 0 });
    }

    /// Moves a value to the log's end, unless this commit has written it anyway.
    pub(crate) fn copy(&mut self, name: Name) {
        self.next_place();
        if let Some(entry) = self.memory.entries.get(&name)
            && !self.update.entries.contains_key(&name)
        {
            self.push(name, entry.clone());
        }
    }

    pub(crate) fn finish(mut self) -> (Update, Vec<Statement>) {
        let Update { entries, extent } = &mut self.update;
        let oldest = self.memory.oldest().find(|(_, name)| !entries.contains_key(name));
        extent.first = oldest.map_or(self.memory.extent.last.position + 1, |(first, _)| *first);
        (self.update, self.statements)
    }

    /// A writer that takes over first notes where the one before it ended.
    fn next_place(&mut self) -> Place {
        let last = self.update.extent.last;
        if ![self.writer, 0].contains(&last.writer) {
            let (name, entry) = reach(last);
            self.push(name, entry);
        }
        Place { writer: self.writer, position: self.update.extent.last.position + 1 }
    }

    fn push(&mut self, name: Name, mut entry: Entry) {
        let extent = &mut self.update.extent;
        entry.position = extent.last.position + 1;
        self.statements.push(entry.put(&name, &extent.link));
        extent.last = Place { writer: self.writer, position: entry.position };
        extent.link = entry.link(&name, &extent.link);
        self.update.entries.insert(name, entry);
    }
}

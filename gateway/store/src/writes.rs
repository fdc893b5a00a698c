//! What jobs have written, while it waits in memory for its batch to commit.

use std::collections::{BTreeMap, HashMap};

use crate::{audit::event::Event, engine::Statement, name::Name, values::Known};

#[derive(Clone, Default)]
pub(crate) struct Writes {
    /// `None` deletes.
    pub(crate) state: HashMap<Name, Known>,
    pub(crate) records: BTreeMap<String, WrittenRecord>,
    /// Values that are to move to the log's end, as they are.
    pub(crate) copied: Vec<Name>,
    /// Rows of `state` that are to be sealed anew, with what each holds. They are no job's new values.
    pub(crate) resealed: Vec<(Name, Known)>,
    pub(crate) others: Vec<Statement>,
    /// To be counted once they are committed.
    pub(crate) events: Vec<Event>,
}

#[derive(Clone)]
pub(crate) struct WrittenRecord {
    pub(crate) body: String,
    pub(crate) present: bool,
    /// Its place among the changes of the directory.
    pub(crate) order: u64,
}

impl Writes {
    pub(crate) fn is_empty(&self) -> bool {
        self.state.is_empty()
            && self.records.is_empty()
            && self.copied.is_empty()
            && self.resealed.is_empty()
            && self.others.is_empty()
    }

    /// An import's writes are not copied, if they are the first.
    pub(crate) fn add(&mut self, later: Self) {
        if self.is_empty() {
            *self = later;
        } else {
            self.state.extend(later.state);
            self.records.extend(later.records);
            self.resealed.extend(later.resealed);
            self.copied.extend(later.copied);
            self.others.extend(later.others);
            self.events.extend(later.events);
        }
    }
}

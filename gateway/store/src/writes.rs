//! What jobs have written, while it waits in memory for its batch to commit.

use std::collections::{BTreeMap, HashMap};

use crate::{audit::event::Event, engine::Statement, sealing::row::Name, values::Known};

#[derive(Clone, Default)]
pub(crate) struct Writes {
    /// `None` deletes.
    pub(crate) state: HashMap<Name, Known>,
    /// In the table's own order, in which an import is stored soonest.
    pub(crate) records: BTreeMap<String, WrittenRecord>,
    /// Tracked rows that are to be sealed anew, as they are.
    pub(crate) resealed: Vec<Name>,
    /// The same for untracked rows, with what each holds. They are no job's new values.
    pub(crate) resealed_untracked: Vec<(Name, Known)>,
    /// Tracked state that is not kept past this time is to go.
    pub(crate) swept: Option<u64>,
    /// Rows were repaired, so the sketch is due and the revision must move on.
    pub(crate) renews_totals: bool,
    /// Every roll-back so far is to be accepted.
    pub(crate) settles: bool,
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
            && self.resealed.is_empty()
            && self.resealed_untracked.is_empty()
            && self.others.is_empty()
            && self.swept.is_none()
            && !(self.settles || self.renews_totals)
    }

    /// An import's writes are not copied, if they are the first.
    pub(crate) fn add(&mut self, later: Self) {
        if self.is_empty() {
            *self = later;
        } else {
            self.state.extend(later.state);
            self.records.extend(later.records);
            self.resealed.extend(later.resealed);
            self.resealed_untracked.extend(later.resealed_untracked);
            self.swept = self.swept.max(later.swept);
            self.renews_totals |= later.renews_totals;
            self.settles |= later.settles;
            self.others.extend(later.others);
            self.events.extend(later.events);
        }
    }
}

//! Deletes what has expired, been pruned or gone out of date, a little in each round of upkeep.

use crate::{
    engine::{Dialect, Value},
    error::StoreError,
    row::STATE,
    transaction::{ALL_OF_KIND, GET_EVENT, Transaction},
    values::State,
};

/// The most rows that one round deletes from a table, so that it holds no login up.
const SWEEP: usize = 4000;

/// The same for the entries that it adds to the log, of each sort.
pub(crate) const ENTRIES_AT_ONCE: usize = 1000;

/// A small log is left alone until it has this many entries that are out of date.
const SLACK: u64 = 1000;

/// Rows below `bound`: a query that finds one if there is any, and the statement that deletes some.
struct Leftovers {
    look: &'static str,
    delete: &'static str,
    bound: Value,
}

impl Transaction<'_> {
    /// Asks at once for every `T`, the latest checkpoint, and what [`Self::sweep`] looks at. Each
    /// gateway reads these twice a second, and one at a time they would keep the head's lock for a
    /// round trip each.
    pub fn read_for_upkeep<T: State>(&mut self) -> Result<(), StoreError> {
        let mut queries = vec![
            (format!("{STATE} {ALL_OF_KIND}"), vec![T::KIND.into(), self.now.into()]),
            (GET_EVENT.into(), vec![self.head.checkpoint.into()]),
        ];
        queries.extend(self.leftovers().map(|rows| (rows.look.into(), vec![rows.bound])));
        self.ask(|engine| engine.read_together(queries))
    }

    pub fn sweep(&mut self) -> Result<(), StoreError> {
        let memory = self.memory;
        for name in memory.expired(self.now).take(ENTRIES_AT_ONCE) {
            if self.written(name).is_none() {
                self.writes.state.insert(name.clone(), None);
            }
        }
        let length = memory.extent.last.position + 1 - memory.extent.first;
        if length > 2 * memory.entries.len() as u64 + SLACK {
            let oldest = memory.oldest().take(ENTRIES_AT_ONCE);
            self.writes.copied.extend(oldest.map(|(_, name)| name.clone()));
        }
        self.delete_leftovers().map(drop)
    }

    /// Gives whether the log's table still had entries from before its start.
    pub(crate) fn delete_leftovers(&mut self) -> Result<bool, StoreError> {
        let mut found = false;
        for Leftovers { look, delete, bound } in self.leftovers() {
            found = !self.query(look, std::slice::from_ref(&bound))?.is_empty();
            if found {
                self.writes.others.push((delete, vec![bound, (SWEEP as u64).into()]));
            }
        }
        Ok(found)
    }

    /// The log's come last.
    fn leftovers(&self) -> [Leftovers; 3] {
        let expired = Leftovers {
            look: "SELECT expires FROM state WHERE expires <= $1 ORDER BY expires LIMIT 1",
            // Given the pairs, SQLite reads through every row of their kinds.
            delete: match self.engine.dialect() {
                Dialect::Sqlite => {
                    "DELETE FROM state WHERE rowid IN
                        (SELECT rowid FROM state WHERE expires <= $1 ORDER BY expires LIMIT $2)"
                }
                Dialect::Postgres => {
                    "DELETE FROM state WHERE (kind, key) IN
                        (SELECT kind, key FROM state WHERE expires <= $1 ORDER BY expires LIMIT $2)"
                }
            },
            bound: self.now.into(),
        };
        let pruned = Leftovers {
            look: "SELECT id FROM events WHERE id < $1 ORDER BY id LIMIT 1",
            delete: "DELETE FROM events WHERE id IN
                (SELECT id FROM events WHERE id < $1 ORDER BY id LIMIT $2)",
            bound: self.head.first.into(),
        };
        let passed = Leftovers {
            look: "SELECT position FROM log WHERE position < $1 ORDER BY position LIMIT 1",
            delete: "DELETE FROM log WHERE position IN
                (SELECT position FROM log WHERE position < $1 ORDER BY position LIMIT $2)",
            bound: self.memory.extent.first.into(),
        };
        [expired, pruned, passed]
    }
}

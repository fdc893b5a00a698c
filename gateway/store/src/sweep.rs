//! Deletes what has expired or been pruned, a little in each round of upkeep.

use crate::{
    engine::{Dialect, Value},
    error::StoreError,
    sealing::row::{STATE, millis},
    transaction::{ALL_OF_KIND, GET_EVENT, Transaction},
    values::State,
};

/// The most rows that one round deletes, so that it holds no login up.
const SWEEP: usize = 4000;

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
        queries.extend(self.leftovers().map(|it| (it.look.into(), vec![it.bound])));
        self.ask(|engine| engine.read_together(queries))
    }

    /// Deletes some expired state and some pruned events.
    pub fn sweep(&mut self) -> Result<(), StoreError> {
        self.writes.swept =
            self.mirror.ending_by(millis(self.now)).take(SWEEP).last().map(|(end, _)| *end);
        for Leftovers { look, delete, bound } in self.leftovers() {
            if !self.query(look, std::slice::from_ref(&bound))?.is_empty() {
                self.writes.others.push((delete, vec![bound, (SWEEP as u64).into()]));
            }
        }
        Ok(())
    }

    fn leftovers(&self) -> [Leftovers; 2] {
        let expired = Leftovers {
            look: "SELECT expires FROM state
                WHERE expires <= $1 AND revision = 0 ORDER BY expires LIMIT 1",
            // Given the pairs, SQLite reads through every row of their kinds.
            delete: match self.engine.dialect() {
                Dialect::Sqlite => {
                    "DELETE FROM state WHERE rowid IN (SELECT rowid FROM state
                        WHERE expires <= $1 AND revision = 0 ORDER BY expires LIMIT $2)"
                }
                Dialect::Postgres => {
                    "DELETE FROM state WHERE (kind, key) IN (SELECT kind, key FROM state
                        WHERE expires <= $1 AND revision = 0 ORDER BY expires LIMIT $2)"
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
        [expired, pruned]
    }
}

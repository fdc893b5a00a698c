//! Reads what a batch's jobs will want in one query. With PostgreSQL each query of their own would
//! be a round trip under the head's lock.

use std::collections::BTreeSet;

use crate::{
    cache::Cache,
    engine::{Engine, Query},
    error::StoreError,
    fleeting::Fleeting,
    sealing::row::{self, Name, STATE},
    snapshot::Snapshot,
    transaction::known,
    values::{State, parse},
};

/// Names what a job will read. It only saves time: a job may read anything.
pub type Reads = Box<dyn Fn(&mut Prefetch<'_>) + Send>;

pub struct Prefetch<'a> {
    pub directory: &'a Snapshot,
    cache: &'a mut Cache,
    wanted: BTreeSet<Name>,
}

impl Prefetch<'_> {
    /// Of a kind that is not tracked.
    pub fn want<T: State>(&mut self, key: &str) {
        let name = Name::new(T::KIND, key);
        if Fleeting::may_hold(&name) && self.cache.fleeting.is_none() {
            self.want::<Fleeting>("");
        }
        if self.cache.get(&name).is_none() {
            self.wanted.insert(name);
        }
    }

    /// Gives the value in the second round, for what depends on it.
    pub fn follow<T: State>(&mut self, key: &str) -> Option<T> {
        self.want::<T>(key);
        parse(&self.cache.get(&Name::new(T::KIND, key))?.as_ref()?.0).ok()
    }
}

/// The query with which [`fill`] will begin, unless the cache or the directory changes first.
pub(crate) fn first_query<'a>(
    cache: &mut Cache,
    directory: &Snapshot,
    jobs: impl Iterator<Item = &'a Reads>,
) -> Option<Query> {
    query_for(&wanted_by(jobs, cache, directory))
}

pub(crate) fn fill<'a>(
    cache: &mut Cache,
    engine: &mut dyn Engine,
    directory: &Snapshot,
    jobs: impl Iterator<Item = &'a Reads> + Clone,
) -> Result<(), StoreError> {
    for _ in 0..2 {
        let mut wanted = wanted_by(jobs.clone(), cache, directory);
        let Some((sql, parameters)) = query_for(&wanted) else { break };
        for found in engine.query(&sql, &parameters)? {
            // One that is forged is left for its job to find.
            let (name, row) = row::examine(&found, &directory.keys);
            if let Some((name, row)) = wanted.take(&name).zip(row) {
                cache.insert(name, Some(known(row)));
            }
        }
        wanted.into_iter().for_each(|name| cache.insert(name, None));
    }
    Ok(())
}

fn wanted_by<'a>(
    jobs: impl Iterator<Item = &'a Reads>,
    cache: &mut Cache,
    directory: &Snapshot,
) -> BTreeSet<Name> {
    let mut prefetch = Prefetch { directory, cache, wanted: BTreeSet::new() };
    jobs.for_each(|reads| reads(&mut prefetch));
    prefetch.wanted
}

fn query_for(wanted: &BTreeSet<Name>) -> Option<Query> {
    // OFFSET keeps the planner from reading the whole table, whose size it may not know yet.
    let sql = format!(
        "SELECT found.* FROM json_array_elements($1::text::json) AS wanted(name),
        LATERAL ({STATE} WHERE kind = name ->> 0 AND key = name ->> 1 OFFSET 0) AS found"
    );
    let names = Vec::from_iter(wanted.iter().map(|it| [&*it.kind, &it.key]));
    let names = serde_json::to_string(&names).ok().filter(|_| !wanted.is_empty())?;
    Some((sql, vec![names.into()]))
}

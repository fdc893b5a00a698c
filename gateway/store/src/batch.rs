//! The jobs that share one commit, and the sealing of what they wrote.

use std::sync::Arc;

use avouch_protocol::{Fixed, Timestamp};

use crate::{
    audit::event::Event,
    cache::Cache,
    damage::Harm,
    engine::{Engine, Statement},
    error::StoreError,
    head::Head,
    log::memory::{Appender, Memory, Update},
    name::Name,
    prefetch::{self, Reads, Wanted},
    row::{self, millis},
    snapshot::Snapshot,
    transaction::{Findings, Transaction},
    values::Known,
    writes::Writes,
};

pub(crate) struct Batch<'a> {
    engine: &'a mut dyn Engine,
    memory: &'a Memory,
    now: Timestamp,
    head: Head,
    pub(crate) directory: Arc<Snapshot>,
    writes: Writes,
    reads: Findings,
    /// They undo tampering, and so go before any job's.
    repairs: Vec<Statement>,
    pub(crate) is_critical: bool,
}

pub(crate) struct Committed {
    pub(crate) head: Head,
    pub(crate) update: Update,
    pub(crate) directory: Arc<Snapshot>,
    pub(crate) events: Vec<Event>,
    /// There was something to write.
    pub(crate) wrote: bool,
    pub(crate) cache: Cache,
}

impl<'a> Batch<'a> {
    /// `memory` must be in step with the open transaction.
    pub(crate) fn new(
        engine: &'a mut dyn Engine,
        memory: &'a Memory,
        directory: Arc<Snapshot>,
        cache: Cache,
    ) -> Self {
        let (now, head) = (memory.seen, memory.head);
        let reads =
            Findings { cache: cache.unless_stale(head.stamp), broken: None, forged: Vec::new() };
        let (writes, repairs, is_critical) = Default::default();
        Self { engine, memory, now, head, directory, writes, reads, repairs, is_critical }
    }

    pub(crate) fn prefetch<'j>(
        &mut self,
        jobs: impl Iterator<Item = &'j Reads> + Clone,
        wanted: Wanted,
    ) -> Result<(), StoreError> {
        prefetch::fill(&mut self.reads.cache, self.engine, &self.directory, (jobs, wanted))
    }

    pub(crate) fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    pub(crate) fn run<T, E>(
        &mut self,
        job: impl FnOnce(&mut Transaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut transaction = Transaction {
            engine: &mut *self.engine,
            memory: self.memory,
            earlier: &self.writes,
            reads: &mut self.reads,
            writes: Writes::default(),
            head: self.head,
            directory: self.directory.clone(),
            now: self.now,
        };
        let result = job(&mut transaction)?;
        let Transaction { writes, head, directory, .. } = transaction;
        (self.head, self.directory) = (head, directory);
        self.writes.add(writes);
        Ok(result)
    }

    /// Has the stored log replaced by one with all that is in memory.
    pub(crate) fn rewrite_log(&mut self) {
        self.repairs.push(("DELETE FROM log", Vec::new()));
        self.writes.copied.extend(self.memory.oldest().map(|(_, name)| name.clone()));
    }

    /// `writer` is the ID of this gateway's connection.
    pub(crate) fn commit(mut self, writer: u64) -> Result<Committed, StoreError> {
        self.reads.broken.take().map_or(Ok(()), Err)?;
        for name in std::mem::take(&mut self.reads.forged) {
            self.repairs.push(row::delete(&name));
            self.run(|transaction| {
                transaction.raise(Harm::Added.alert(&name.to_string(), true));
                Ok::<_, StoreError>(())
            })?;
        }
        let (update, entries) = self.append_to_log(writer);
        let rows = self.seal_rows();
        let others = std::mem::take(&mut self.writes.others);
        let mut statements =
            Vec::from_iter([self.repairs, entries, rows, others].into_iter().flatten());
        let wrote = !statements.is_empty();
        if wrote {
            self.head.stamp = u64::from_be_bytes(Fixed::random().0) >> 1;
            self.reads.cache.restamp(self.head.stamp);
            statements.push(update.extent.update(self.head, &self.directory.keys));
            self.engine.commit(&statements)?;
        } else {
            self.engine.script("ROLLBACK")?;
        }
        let (events, cache) = (self.writes.events, self.reads.cache);
        Ok(Committed { head: self.head, update, directory: self.directory, events, wrote, cache })
    }

    fn append_to_log(&mut self, writer: u64) -> (Update, Vec<Statement>) {
        let mut log = Appender::new(self.memory, writer);
        for (name, value) in self.writes.state.extract_if(|name, _| name.is_logged()) {
            match value {
                Some((body, expires)) => log.write(name, body, millis(expires)),
                None if self.memory.entries.contains_key(&name) => {
                    log.write(name, String::new(), 0)
                }
                None => {}
            }
        }
        let mut records = Vec::from_iter(std::mem::take(&mut self.writes.records));
        records.sort_unstable_by_key(|(_, record)| record.order);
        for (key, record) in records {
            log.write(Name::of_record(key), record.body, record.present.into());
        }
        self.writes.copied.drain(..).for_each(|name| log.copy(name));
        log.finish()
    }

    fn seal_rows(&mut self) -> Vec<Statement> {
        for (name, value) in self.writes.resealed.drain(..) {
            self.writes.state.entry(name).or_insert(value);
        }
        // In order, neighbours share their way down the index, and puts form one run.
        let mut state = Vec::from_iter(self.writes.state.drain());
        state.sort_unstable_by(|a, b| (a.1.is_none(), &a.0).cmp(&(b.1.is_none(), &b.0)));
        let statement = |(name, value): (Name, Known)| {
            self.reads.cache.insert(name.clone(), value.clone());
            match value {
                Some((body, expires)) => row::put(&name, body, expires, &self.directory.keys),
                None => row::delete(&name),
            }
        };
        state.into_iter().map(statement).collect()
    }
}

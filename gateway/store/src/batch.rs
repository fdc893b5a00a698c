//! The jobs that share one commit, and the sealing of what they wrote.

use std::sync::Arc;

use avouch_protocol::{Fixed, Timestamp};

use crate::{
    audit::event::Event,
    cache::Cache,
    engine::{Engine, Statement},
    error::StoreError,
    fleeting::Fleeting,
    head::Head,
    prefetch::{self, Reads, Wanted},
    schema::PUT_SKETCH,
    sealing::{
        damage::Harm,
        mirror::{Changes, Mirror, Update},
        row::{LINGERS, Name, Row, millis},
        sketch,
        summary::{Summary, revision_at},
    },
    snapshot::Snapshot,
    transaction::{Findings, Transaction},
    values::Known,
    writes::Writes,
};

pub(crate) struct Batch<'a> {
    engine: &'a mut dyn Engine,
    mirror: &'a Mirror,
    now: Timestamp,
    head: Head,
    pub(crate) directory: Arc<Snapshot>,
    writes: Writes,
    reads: Findings,
    /// They undo tampering, and so go before any job's.
    pub(crate) repairs: Vec<Statement>,
    pub(crate) is_critical: bool,
}

pub(crate) struct Committed {
    pub(crate) head: Head,
    pub(crate) summary: Summary,
    pub(crate) update: Update,
    pub(crate) directory: Arc<Snapshot>,
    pub(crate) events: Vec<Event>,
    /// There was something to write.
    pub(crate) wrote: bool,
    pub(crate) cache: Cache,
}

impl<'a> Batch<'a> {
    /// `mirror` must be in step with the open transaction.
    pub(crate) fn new(
        engine: &'a mut dyn Engine,
        mirror: &'a Mirror,
        directory: Arc<Snapshot>,
        cache: Cache,
    ) -> Self {
        let (now, head) = (mirror.seen, mirror.head);
        let reads =
            Findings { cache: cache.unless_stale(head.stamp), broken: None, forged: Vec::new() };
        let (writes, repairs, is_critical) = Default::default();
        Self { engine, mirror, now, head, directory, writes, reads, repairs, is_critical }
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
            mirror: self.mirror,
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

    /// Makes a suspect row what it should be, if it is not.
    pub(crate) fn mend(&mut self, name: &Name) -> Result<(), StoreError> {
        let known = self.mirror.rows.get(name);
        let harm = match (name.read(self.engine, &self.directory.keys)?, known) {
            (None, None) => return Ok(()),
            (Some(Some(_)), None) if !name.is_tracked() => return Ok(()),
            (Some(Some(row)), Some(known)) if row.is(known) => return Ok(()),
            (Some(Some(_)), _) => Harm::PutBack,
            (Some(None), None) => Harm::Added,
            (Some(None), Some(_)) => Harm::Changed,
            (None, Some(_)) => Harm::Deleted,
        };
        self.repairs.push(known.map_or_else(|| name.delete(), |row| row.put(name)));
        self.run(|it| {
            it.raise(harm.alert(&name.to_string(), true));
            Ok(())
        })
    }

    pub(crate) fn commit(mut self) -> Result<Committed, StoreError> {
        if self.writes.state.keys().any(Fleeting::may_hold) {
            let mut written = std::mem::take(&mut self.writes.state);
            self.run(|it| it.gather_fleeting(&mut written))?;
            self.writes.state = written;
        }
        self.reads.broken.take().map_or(Ok(()), Err)?;
        std::mem::take(&mut self.reads.forged).iter().try_for_each(|name| self.mend(name))?;
        let (mut summary, mut statements) =
            (self.mirror.summary, std::mem::take(&mut self.repairs));
        let changes = self.seal_tracked(&mut summary);
        statements.extend(
            changes
                .iter()
                .map(|(name, row)| row.as_ref().map_or_else(|| name.delete(), |it| it.put(name))),
        );
        statements.extend(self.seal_untracked());
        statements.append(&mut self.writes.others);
        let (update, keys) = (self.mirror.prepare(changes), &self.directory.keys);
        if update.changes.keys().any(|name| !name.is_busy())
            || self.writes.settles
            || self.writes.renews_totals
        {
            summary.marked = summary.next_revision(self.now);
            statements.push((
                PUT_SKETCH,
                vec![keys.encrypt(sketch::LABEL, &update.totals.sketch).into()],
            ));
        }
        if self.writes.settles {
            summary.settled = summary.revision;
        }
        let unused = (self.mirror.unused.start, self.mirror.unused.end);
        let has_moved =
            summary.revision > self.mirror.summary.revision && revision_at(self.now) >= unused.1;
        if has_moved && !self.mirror.unused.is_empty() {
            summary.unused.rotate_right(1);
            summary.unused[0] = unused;
        }
        summary.sum = update.totals.sum;
        let wrote = !statements.is_empty();
        if wrote {
            self.head.stamp = u64::from_be_bytes(Fixed::random().0) >> 1;
            self.reads.cache.restamp(self.head.stamp);
            statements.push(summary.update(self.head, keys));
            self.engine.commit(&statements)?;
        } else {
            self.engine.script("ROLLBACK")?;
        }
        let Self {
            head,
            directory,
            writes: Writes { events, .. },
            reads: Findings { cache, .. },
            ..
        } = self;
        Ok(Committed { head, summary, update, directory, events, wrote, cache })
    }

    fn seal_tracked(&mut self, summary: &mut Summary) -> Changes {
        let (now, known, mut changes) = (self.now, &self.mirror.rows, Changes::new());
        if let Some(time) = self.writes.swept {
            changes.extend(self.mirror.ending_by(time).map(|(_, name)| (name.clone(), None)));
            summary.swept = time;
            summary.next_revision(now);
        }
        let mut rows = Vec::new();
        for name in self.writes.resealed.drain(..).filter(|name| !changes.contains_key(name)) {
            rows.extend(known.get(&name).map(|row| (name, row.body.clone(), row.until)));
        }
        for (name, value) in self.writes.state.extract_if(|name, _| name.is_tracked()) {
            let is_live = known.get(&name).is_some_and(|row| row.live_body(now).is_some());
            let value = value.or(is_live.then(|| (String::new(), now)));
            rows.extend(value.map(|(body, expires)| (name, body, millis(expires + LINGERS))));
        }
        let mut records = Vec::from_iter(std::mem::take(&mut self.writes.records));
        records.sort_unstable_by_key(|(_, record)| record.order);
        rows.extend(
            records.into_iter().map(|(key, it)| (Name::of_record(key), it.body, it.present.into())),
        );
        for (name, body, until) in rows {
            // The clock may have been set back.
            summary.swept = summary.swept.min(millis(now));
            let row =
                Row::seal(&name, body, until, summary.next_revision(now), &self.directory.keys);
            changes.insert(name, Some(row));
        }
        changes
    }

    fn seal_untracked(&mut self) -> Vec<Statement> {
        for (name, value) in self.writes.resealed_untracked.drain(..) {
            self.writes.state.entry(name).or_insert(value);
        }
        // In order, neighbours share their way down the index, and puts form one run.
        let mut state = Vec::from_iter(self.writes.state.drain());
        state.sort_unstable_by(|a, b| (a.1.is_none(), &a.0).cmp(&(b.1.is_none(), &b.0)));
        let state = state
            .into_iter()
            .inspect(|(name, value)| self.reads.cache.insert(name.clone(), value.clone()));
        let statement = |(name, value): (Name, Known)| match value {
            Some((body, expires)) => {
                Row::seal(&name, body, millis(expires), 0, &self.directory.keys).put(&name)
            }
            None => name.delete(),
        };
        state.map(statement).collect()
    }
}

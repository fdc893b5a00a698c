//! Brings what a gateway knows into step with the database, or the database with what it knows.

use std::sync::{Arc, atomic::Ordering};

use avouch_protocol::{Secret, Span, Timestamp};

use crate::{
    batch::Batch,
    cache::Cache,
    damage,
    engine::Engine,
    error::StoreError,
    head::Head,
    log::{
        extent::{Change, Extent},
        memory::{Entries, Memory, Update},
        merge::{Merged, merge},
        stretch::Stretch,
    },
    shared::Shared,
    snapshot::Snapshot,
};

const MOST_SKEW: Span = Span::minutes(10);

/// Opens a transaction in which the gateway's memory is true, and the head bears it out.
pub(crate) fn begin(engine: &mut dyn Engine, shared: &Shared) -> Result<(), StoreError> {
    for _ in 0..2 {
        let now = lock_head(engine)? + shared.health().skew;
        if follow(engine, shared)? && !shared.needs_check() {
            shared.memory_mut().seen = now;
            return Ok(());
        }
        repair(engine, shared, now)?;
    }
    Err(StoreError::Database("the database keeps changing behind the gateways".into()))
}

/// Gives the store's time. Whoever sets the database's clock must not revive or prolong anything.
fn lock_head(engine: &mut dyn Engine) -> Result<Timestamp, StoreError> {
    let (stores, own) = (engine.begin()?, Timestamp::now());
    let why =
        || format!("the database's clock is over {MOST_SKEW} from this gateway's; set them right");
    ((own - stores).abs() <= MOST_SKEW).then_some(stores).ok_or_else(|| StoreError::Database(why()))
}

/// Takes in the entries that other gateways have added. Gives false if the stored log does not go on
/// from ours. The store must not change meanwhile.
pub(crate) fn follow(engine: &mut dyn Engine, shared: &Shared) -> Result<bool, StoreError> {
    let (head, extent, _) = read_head(engine, shared)?;
    let (memory, mut directory) = (shared.memory(), shared.directory.borrow().clone());
    let mut entries = Entries::new();
    if extent.link != memory.extent.link {
        let news = Stretch::to_end(engine, memory.extent.last.position + 1, &extent)?;
        if !news.is_whole() || news.before.hash != memory.extent.link.hash {
            return Ok(false);
        }
        entries = news.entries;
    }
    if head.last < memory.head.last {
        return Ok(false);
    }
    let is_copy = |name, made| memory.entries.get(name).is_some_and(|known| known.made == made);
    let mut changes = entries
        .iter()
        .filter(|(name, entry)| Snapshot::depends_on(name) && !is_copy(*name, entry.made))
        .peekable();
    if changes.peek().is_some() {
        Arc::make_mut(&mut directory).apply_entries(changes, &shared.masters())?;
    }
    drop(memory);
    shared.publish(head, Update { entries, extent }, directory, &[]);
    Ok(true)
}

/// The head, and a snapshot with the keys that it is sealed under. Those may be newer than ours.
fn read_head(
    engine: &mut dyn Engine,
    shared: &Shared,
) -> Result<(Head, Extent, Arc<Snapshot>), StoreError> {
    let ((head, text), known) = (Head::read(engine)?, shared.directory.borrow().clone());
    let error = match Extent::open(head, &text, &known.keys) {
        Ok(extent) => return Ok((head, extent, known)),
        Err(error) => error,
    };
    let stored = Snapshot::read_keys(engine, &shared.masters())?;
    if stored.keys.number <= known.keys.number {
        return Err(error);
    }
    Ok((head, Extent::open(head, &text, &stored.keys)?, stored.into()))
}

/// Reads one moment of a store. Of one that needs a repair it gives only the keys.
pub(crate) fn load(
    engine: &mut dyn Engine,
    masters: &[Secret],
) -> Result<(Memory, Snapshot), StoreError> {
    engine.snapshot()?;
    // The keyring comes first: it tells a wrong key from a damaged store.
    let (mut snapshot, (head, text)) = (Snapshot::read_keys(engine, masters)?, Head::read(engine)?);
    let extent = Extent::open(head, &text, &snapshot.keys)?;
    let stored = Stretch::to_end(engine, extent.first, &extent)?;
    let Merged { mut memory, alerts, .. } = merge(&Memory::default(), stored, extent)?;
    let is_sound = alerts.is_empty() && last_event(engine)? <= head.last;
    engine.script("ROLLBACK")?;
    if !is_sound {
        return Ok((Memory::default(), snapshot));
    }
    snapshot.apply_entries(memory.entries.iter(), masters)?;
    memory.head = head;
    Ok((memory, snapshot))
}

/// What a gateway does once, before any job. `witnessed` is the latest change that it once saw.
pub(crate) fn start(
    engine: &mut dyn Engine,
    shared: &Shared,
    witnessed: Option<Change>,
) -> Result<(), StoreError> {
    shared.is_suspect.store(shared.memory().entries.is_empty(), Ordering::Relaxed);
    begin(engine, shared)?;
    let (memory, directory) = (shared.memory(), shared.directory.borrow().clone());
    let mut batch = Batch::new(engine, &memory, directory, Cache::default());
    if let Some(Change { time, .. }) = witnessed.filter(|change| !memory.knows(change.place)) {
        batch.run(|transaction| transaction.halt_for_rollback("this gateway", time, time))?;
    }
    let committed = batch.commit(shared.writer())?;
    drop(memory);
    shared.publish(committed.head, committed.update, committed.directory, &committed.events);
    Ok(())
}

/// Reads the whole log inside the open transaction, makes it right, and commits.
fn repair(engine: &mut dyn Engine, shared: &Shared, now: Timestamp) -> Result<(), StoreError> {
    engine.take_long()?;
    shared.is_suspect.store(false, Ordering::Relaxed);
    let (mut head, extent, sealed_by) = read_head(engine, shared)?;
    let (known, old) = (shared.memory(), shared.directory.borrow().clone());
    let stored = Stretch::to_end(engine, extent.first, &extent)?;
    let Merged { mut memory, mut alerts, lost } = merge(&known, stored, extent)?;
    let must_rewrite = !alerts.is_empty();
    if head.last < known.head.last
        && hash_of(engine, known.head.last)? == Some(known.head.hash.to_string())
    {
        head = known.head;
        alerts.push(damage::rollback_alert("the audit's head was put back; that is undone".into()));
    }
    // No ID may be given out twice. A checkpoint joins the chain across those that are lost.
    let skipped = head.last + 1..=last_event(engine)?.max(known.head.last);
    if !skipped.is_empty() {
        let (first, last) = (skipped.start(), skipped.end());
        let message =
            format!("the audit's records {first} to {last} are lost, or are no gateway's");
        alerts.push(damage::rollback_alert(message));
        head.last = *last;
    }
    (memory.head, memory.seen) = (head, now);
    drop(known);

    let mut directory = sealed_by.emptied_after(&old);
    directory.apply_entries(memory.entries.iter(), &shared.masters())?;
    let mut batch = Batch::new(engine, &memory, directory.into(), Cache::default());
    if must_rewrite {
        batch.rewrite_log();
    }
    batch.run(|transaction| {
        if !skipped.is_empty() {
            transaction.checkpoint();
        }
        alerts.into_iter().for_each(|alert| transaction.raise(alert));
        if lost.is_empty() {
            return Ok(());
        }
        transaction.halt_for_loss(lost.iter().map(ToString::to_string).collect())
    })?;
    let committed = batch.commit(shared.writer())?;
    *shared.memory_mut() = memory;
    shared.publish(committed.head, committed.update, committed.directory, &committed.events);
    Ok(())
}

fn last_event(engine: &mut dyn Engine) -> Result<u64, StoreError> {
    let row = engine.query("SELECT id FROM events ORDER BY id DESC LIMIT 1", &[])?.pop();
    row.map_or(Ok(0), |row| row.number(0))
}

fn hash_of(engine: &mut dyn Engine, event: u64) -> Result<Option<String>, StoreError> {
    let row = engine.query("SELECT hash FROM events WHERE id = $1", &[event.into()])?.pop();
    row.map(|row| row.text(0).map(String::from)).transpose()
}

//! What the store's threads share.

use std::{
    sync::{
        Arc, Mutex, OnceLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use avouch_protocol::{Fixed, Secret, Span};
use tokio::sync::watch;

use crate::{
    audit::event::Event,
    damage::Damage,
    error::StoreError,
    head::Head,
    log::memory::{Memory, Update},
    name::Name,
    reserve::Reserve,
    snapshot::Snapshot,
    values::State,
};

/// A small write that still fits does not show that there is room. A heartbeat is tried sooner.
const FULL_FOR: Duration = Duration::from_secs(15);

/// What the writer has last seen committed.
pub(crate) struct Shared {
    pub(crate) directory: watch::Sender<Arc<Snapshot>>,
    pub(crate) memory: RwLock<Memory>,
    /// A `master.key` that is about to take over.
    pub(crate) next_master: Mutex<Option<Secret>>,
    /// The stored log may have been tampered with.
    pub(crate) is_suspect: AtomicBool,
    pub(crate) view_revision: watch::Sender<u64>,
    pub(crate) last_event: watch::Sender<u64>,
    pub(crate) health: Mutex<Health>,
    /// Is shown each event that this gateway has committed.
    pub(crate) observer: OnceLock<EventObserver>,
    pub(crate) reserve: Mutex<Option<Reserve>>,
}

impl Shared {
    pub(crate) fn memory(&self) -> RwLockReadGuard<'_, Memory> {
        self.memory.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn memory_mut(&self) -> RwLockWriteGuard<'_, Memory> {
        self.memory.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// The keys that the keyring may be sealed under. One that has been replaced is not among them.
    pub(crate) fn masters(&self) -> Vec<Secret> {
        let next = lock(&self.next_master).clone();
        [self.directory.borrow().master().clone()].into_iter().chain(next).collect()
    }

    /// A repair needs room, so on a full disk it waits.
    pub(crate) fn needs_check(&self) -> bool {
        self.is_suspect.load(Ordering::Relaxed) && !self.is_full()
    }

    pub(crate) fn writer(&self) -> u64 {
        self.health().writer
    }

    /// Makes known what is committed. `events` are those that this gateway wrote.
    pub(crate) fn publish(
        &self,
        head: Head,
        update: Update,
        mut directory: Arc<Snapshot>,
        events: &[Event],
    ) {
        let mut memory = self.memory_mut();
        memory.apply(update);
        memory.head = head;
        let is_halted = memory.entries.contains_key(&Name::new(Damage::KIND, ""));
        drop(memory);
        if directory.is_halted != is_halted {
            let changed = Arc::make_mut(&mut directory);
            changed.is_halted = is_halted;
            changed.directory.view_revision += 1;
        }
        let view_revision = directory.view_revision;
        if !Arc::ptr_eq(&self.directory.borrow(), &directory) {
            self.directory.send_replace(directory);
        }
        for (watched, new) in [(&self.view_revision, view_revision), (&self.last_event, head.last)]
        {
            watched.send_if_modified(|old| std::mem::replace(old, new) != new);
        }
        self.observer.get().inspect(|observer| events.iter().for_each(observer));
    }

    pub(crate) fn reserve(&self) -> std::sync::MutexGuard<'_, Option<Reserve>> {
        lock(&self.reserve)
    }

    pub(crate) fn is_on_reserve(&self) -> bool {
        self.reserve().as_ref().is_some_and(Reserve::is_in_use)
    }

    pub(crate) fn is_full(&self) -> bool {
        self.is_on_reserve() || self.health().found_full.is_some_and(|at| at.elapsed() < FULL_FOR)
    }

    pub(crate) fn fill_reserve(&self) {
        if let Some(Err(error)) = self.reserve().as_mut().map(Reserve::fill) {
            tracing::debug!(%error, "the reserve for locks is not whole");
        }
    }

    pub(crate) fn health(&self) -> std::sync::MutexGuard<'_, Health> {
        lock(&self.health)
    }
}

/// It is never 0, and fits a column.
pub(crate) fn new_writer() -> u64 {
    u64::from_be_bytes(Fixed::random().0) >> 1 | 1
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

type EventObserver = Box<dyn Fn(&Event) + Send + Sync>;

pub(crate) struct Health {
    pub(crate) reached: Instant,
    /// When the writer last ended a round, well or not.
    pub(crate) tried: Instant,
    pub(crate) failure: Option<StoreError>,
    pub(crate) found_full: Option<Instant>,
    /// The ID of the writer's connection. A commit may have been lost along with the one before.
    pub(crate) writer: u64,
    /// Lets tests pass an expiry without waiting for it.
    pub(crate) skew: Span,
}

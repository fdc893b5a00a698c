//! Hashing, on a few threads of low priority, so that a flood of guesses takes only bounded memory
//! and the processor time that forwarded logins leave.

use std::{
    sync::{Arc, Mutex, OnceLock, PoisonError},
    thread,
};

use avouch_limiter::Lane;
use avouch_protocol::{Id, Refusal};
use rayon_core::{ThreadPool, ThreadPoolBuilder};
use tokio::sync::oneshot;

use crate::passwords::settings::Passwords;

/// For each thread and each sort of caller. At a second a hash, all are done within a turn.
const PLACES: usize = 4;

const NICENESS: i32 = 10;

pub(crate) struct Pool {
    threads: usize,
    /// The threads start with the first password.
    workers: OnceLock<Option<ThreadPool>>,
    /// Who has a place, waiting or being served.
    callers: Arc<Mutex<Vec<PoolCaller>>>,
}

/// Strangers have places of their own, and so cannot take those of people at familiar ports.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PoolCaller {
    Stranger,
    /// At a familiar port of this host. That is the host's word, so it gets only half the places.
    Known(Id),
    Gateway,
}

/// A caller's place, given back when dropped.
struct Place(Arc<Mutex<Vec<PoolCaller>>>, PoolCaller);

impl PoolCaller {
    pub(crate) fn of(lane: Lane, host: Id) -> Self {
        if lane == Lane::Other { Self::Stranger } else { Self::Known(host) }
    }

    fn finds_room(self, among: &[Self], places: usize) -> bool {
        let is_stranger = self == Self::Stranger;
        let alike = among.iter().filter(|other| (**other == Self::Stranger) == is_stranger);
        let own = among.iter().filter(|other| **other == self);
        alike.count() < places && (!matches!(self, Self::Known(_)) || own.count() < places / 2)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut callers = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(at) = callers.iter().position(|caller| *caller == self.1) {
            callers.swap_remove(at);
        }
    }
}

impl Pool {
    pub(crate) fn new(settings: &Passwords) -> Self {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let threads =
            (cores / 2).min((settings.pool_memory_mib / settings.hash_memory_mib) as usize).max(1);
        Self { threads, workers: OnceLock::new(), callers: Arc::default() }
    }

    pub(crate) fn is_full_for(&self, caller: PoolCaller) -> bool {
        self.place_for(caller).is_none()
    }

    #[cfg(test)]
    pub(crate) fn fill_for(&self, caller: PoolCaller) -> impl Sized + use<> {
        Vec::from_iter(std::iter::from_fn(|| self.place_for(caller)))
    }

    fn place_for(&self, caller: PoolCaller) -> Option<Place> {
        let mut callers = self.callers.lock().unwrap_or_else(PoisonError::into_inner);
        caller.finds_room(&callers, PLACES * self.threads).then(|| {
            callers.push(caller);
            Place(self.callers.clone(), caller)
        })
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        caller: PoolCaller,
        work: impl FnOnce() -> Option<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let place = self.place_for(caller).ok_or(Refusal::Busy)?;
        let (done, result) = oneshot::channel();
        let job = move || {
            let result = work();
            drop(place);
            let _ = done.send(result);
        };
        self.workers.get_or_init(|| self.start()).as_ref().ok_or(Refusal::Busy)?.spawn_fifo(job);
        result.await.ok().flatten().ok_or(Refusal::Busy)
    }

    fn start(&self) -> Option<ThreadPool> {
        let pool = ThreadPoolBuilder::new()
            .num_threads(self.threads)
            // On Linux this is the calling thread's priority alone.
            .start_handler(|_| {
                let _ = rustix::process::nice(NICENESS);
            })
            // Its caller is told `Busy`.
            .panic_handler(drop)
            .build();
        pool.inspect_err(|error| tracing::error!(%error, "cannot start the threads for hashing"))
            .ok()
    }
}

//! Hashing, on a few threads of low priority, so that a flood of guesses takes only bounded memory
//! and the processor time that forwarded logins leave.

use std::{
    sync::{Arc, Mutex, OnceLock, PoisonError, mpsc},
    thread,
};

use avouch_limiter::Lane;
use avouch_password::{Owner, Scheme, Stored};
use avouch_protocol::{PersonId, Refusal, secrets::Password};
use tokio::sync::{Semaphore, oneshot};

use super::{records::Site, settings::Passwords};
use crate::{Gateway, store::Transaction};

/// For each thread and each sort of caller. At a second a hash, all are done within a turn.
const PLACES: usize = 4;

const NICENESS: i32 = 10;

type Job = Box<dyn FnOnce() + Send>;

pub(crate) struct Pool {
    threads: usize,
    /// The threads start with the first password.
    jobs: OnceLock<mpsc::Sender<Job>>,
    /// Strangers have places of their own, and so cannot take those of people at familiar ports.
    places: [Arc<Semaphore>; 2],
}

#[derive(Clone, Copy)]
pub(crate) enum Caller {
    Stranger,
    Known,
}

impl From<Lane> for Caller {
    fn from(lane: Lane) -> Self {
        if lane == Lane::Other { Self::Stranger } else { Self::Known }
    }
}

impl Pool {
    pub(crate) fn new(settings: &Passwords) -> Self {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let threads =
            (cores / 2).min((settings.pool_memory_mib / settings.hash_memory_mib) as usize).max(1);
        let places = [(); 2].map(|()| Arc::new(Semaphore::new(PLACES * threads)));
        Self { threads, jobs: OnceLock::new(), places }
    }

    pub(crate) fn is_full_for(&self, caller: Caller) -> bool {
        self.places[caller as usize].available_permits() == 0
    }

    #[cfg(test)]
    pub(crate) fn fill_for_strangers(&self) -> impl Sized + use<> {
        let places = self.places[Caller::Stranger as usize].clone();
        places.try_acquire_many_owned((PLACES * self.threads) as u32).unwrap()
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        caller: Caller,
        work: impl FnOnce() -> Option<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let place =
            self.places[caller as usize].clone().try_acquire_owned().map_err(|_| Refusal::Busy)?;
        let (done, result) = oneshot::channel();
        let job = move || {
            let result = work();
            drop(place);
            let _ = done.send(result);
        };
        self.jobs.get_or_init(|| self.start()).send(Box::new(job)).map_err(|_| Refusal::Busy)?;
        result.await.ok().flatten().ok_or(Refusal::Busy)
    }

    fn start(&self) -> mpsc::Sender<Job> {
        let (jobs, waiting) = mpsc::channel::<Job>();
        let waiting = Arc::new(Mutex::new(waiting));
        for _ in 0..self.threads {
            let waiting = waiting.clone();
            let next = move || waiting.lock().unwrap_or_else(PoisonError::into_inner).recv().ok();
            thread::spawn(move || {
                // On Linux this is the calling thread's priority alone.
                let _ = rustix::process::nice(NICENESS);
                std::iter::from_fn(next).for_each(|job| job());
            });
        }
        jobs
    }
}

impl Gateway {
    /// The scheme and key version for new hashes. The first gateway to need a scheme tunes it for all.
    pub(super) async fn protection(&self) -> Result<(Scheme, u32), Refusal> {
        let Passwords { function, hash_time, hash_memory_mib: mib, .. } = self.settings.passwords;
        let (site, wanted) = (
            self.in_time(self.store.write(Site::of)).await?,
            format!("{function:?} {hash_time} {mib}"),
        );
        if let Some((_, scheme)) = site.tuned.filter(|(settings, _)| *settings == wanted) {
            return Ok((scheme, site.key_version));
        }
        let scheme = self
            .pool
            .run(Caller::Known, move || Scheme::tuned(function, hash_time.duration(), mib).ok())
            .await?;
        let keep = move |transaction: &mut Transaction<'_>| {
            let site = Site { tuned: Some((wanted, scheme)), ..Site::of(transaction)? };
            site.keep(transaction);
            Ok((scheme, site.key_version))
        };
        self.in_time(self.store.write(keep)).await
    }

    pub(crate) async fn protect(
        &self,
        person: &PersonId,
        password: Password,
    ) -> Result<Stored, Refusal> {
        let protection = self.protection().await?;
        self.hash(Caller::Known, person.as_str(), move |owner, site| {
            Stored::new(&password, owner, protection, site).ok()
        })
        .await
    }

    pub(super) async fn matches(
        &self,
        caller: Caller,
        person: &str,
        stored: Stored,
        password: Password,
    ) -> Result<bool, Refusal> {
        // The store is not trusted with the machine's memory.
        let Passwords { pool_memory_mib, hash_memory_mib, .. } = self.settings.passwords;
        if stored.scheme.mib() > pool_memory_mib.max(hash_memory_mib).into() {
            tracing::error!(person, "a password needs more memory than passwords.pool_memory_mib");
            return Err(Refusal::Busy);
        }
        self.hash(caller, person, move |owner, site| stored.matches(&password, owner, site).ok())
            .await
    }

    async fn hash<T: Send + 'static>(
        &self,
        caller: Caller,
        person: &str,
        work: impl FnOnce(&Owner<'_>, &avouch_protocol::Secret) -> Option<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (fleet, site) = (
            self.store.directory().keyring.audit_key().public(),
            self.store.key("avouch site key 1"),
        );
        let person = person.to_owned();
        self.pool
            .run(caller, move || work(&Owner { fleet: fleet.as_bytes(), person: &person }, &site))
            .await
    }
}

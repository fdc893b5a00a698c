//! The fleet's durable state, on SQLite or PostgreSQL.
//!
//! Every change runs as a job in one serial order, across all gateways of a cluster. That order is
//! what makes a ticket single-use and a limit exact. Jobs that wait together share a commit, and
//! no job's result leaves the store before that commit is durable.

use std::{
    sync::{Arc, OnceLock, mpsc},
    thread,
    time::{Duration, Instant},
};

use avouch_pki::Keyring;
use avouch_protocol::{Secret, Span, Timestamp, wire::Mark};
use tokio::sync::{oneshot, watch};

use crate::{
    audit::event::Event,
    catch_up,
    engine::Engine,
    error::StoreError,
    head::Head,
    location::Location,
    log::{
        memory::{Memory, Update},
        witness::{self, Witness},
    },
    marks::{MarkedView, Seen},
    migration,
    name::{self, Name},
    prefetch::Reads,
    queue::{CAPACITY, Queue, Urgency},
    reader::{self, LONG_PATIENCE, Query, Reader},
    reserve::Reserve,
    schema,
    shared::{Health, Shared, lock, new_writer},
    snapshot::Snapshot,
    sqlite, staging,
    transaction::Transaction,
    values::{State, parse},
    writer::{Job, Work, Writer},
};

/// What a gateway keeps on its own disk, to open a store and to check it.
#[derive(Clone)]
pub struct Opener {
    /// Two while `master.key` is being replaced.
    pub masters: Vec<Secret>,
    /// The file that has the latest change which this gateway has seen.
    pub witness: Option<std::path::PathBuf>,
    /// A store of format 1 may be sealed, and so believed as it is.
    pub may_migrate: bool,
}

impl From<Secret> for Opener {
    fn from(master: Secret) -> Self {
        Self { masters: vec![master], witness: None, may_migrate: true }
    }
}

impl Opener {
    pub(crate) fn witnessed(&self) -> Option<String> {
        witness::read(self.witness.as_deref()?)
    }
}

type Loaded = (Box<dyn Engine>, (Memory, Snapshot));

pub struct Store {
    jobs: mpsc::SyncSender<(Urgency, Job)>,
    queries: mpsc::SyncSender<Query>,
    shared: Arc<Shared>,
    patience: Duration,
    is_remote: bool,
    obeys_halt: bool,
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), StoreError> {
    let spawned = thread::Builder::new().name(name.into()).spawn(work);
    spawned
        .map(drop)
        .map_err(|error| StoreError::Database(format!("cannot start a thread: {error}")))
}

impl Store {
    /// Starts a fleet in an empty database. Blocks.
    pub fn create(at: &Location, master: &Secret, keyring: &Keyring) -> Result<(), StoreError> {
        migration::create(&mut *at.connect(LONG_PATIENCE)?, master, keyring)
    }

    /// Blocks.
    pub fn expect_empty(at: &Location) -> Result<(), StoreError> {
        at.check_sessions(LONG_PATIENCE)?;
        if at.connect(LONG_PATIENCE)?.has_table("head")? {
            Err(StoreError::NotEmpty)
        } else {
            Ok(())
        }
    }

    /// Whether this is a store, and one that the key opens. It is migrated if need be. Blocks.
    pub fn check(at: &Location, opener: &Opener) -> Result<(), StoreError> {
        Self::load(at, opener).map(drop)
    }

    fn load(at: &Location, opener: &Opener) -> Result<Loaded, StoreError> {
        at.check_sessions(LONG_PATIENCE)?;
        let mut engine = at.connect(LONG_PATIENCE)?;
        migration::migrate(&mut *engine, opener)?;
        let loaded = catch_up::load(&mut *engine, &opener.masters)?;
        Ok((engine, loaded))
    }

    /// Copies a store that has been checked, and may be in use, into an empty database. Blocks.
    pub fn copy(from: &Location, to: &Location) -> Result<Head, StoreError> {
        to.check_sessions(LONG_PATIENCE)?;
        schema::copy(&mut *from.connect(LONG_PATIENCE)?, &mut *to.connect(LONG_PATIENCE)?)
    }

    /// Blocks until the directory is loaded.
    pub fn open(at: Location, opener: &Opener) -> Result<Self, StoreError> {
        let mut reserve = match &at {
            Location::Sqlite(path) => Some(Reserve::beside(path)),
            Location::Postgres(_) => None,
        };
        let witnessed = opener.witnessed().and_then(|text| serde_json::from_str(&text).ok());
        let (mut engine, (memory, directory)) = loop {
            match Self::load(&at, opener) {
                Err(StoreError::Full) if reserve.as_mut().is_some_and(Reserve::release) => {}
                loaded => break loaded?,
            }
        };
        let health = Health {
            reached: Instant::now(),
            tried: Instant::now(),
            failure: None,
            found_full: None,
            writer: new_writer(),
            skew: Span::ZERO,
        };
        let (head, extent) = (memory.head, memory.extent.clone());
        // Once the later key has taken over, the earlier must open nothing.
        let is_in_force = |it: &&Secret| it.expose() == directory.master().expose();
        let next_master = opener.masters.iter().skip_while(|it| !is_in_force(it)).nth(1).cloned();
        let shared = Arc::new(Shared {
            memory: memory.into(),
            next_master: next_master.into(),
            is_suspect: false.into(),
            view_revision: watch::Sender::new(directory.view_revision),
            directory: watch::Sender::new(directory.into()),
            last_event: watch::Sender::new(head.last),
            health: health.into(),
            observer: OnceLock::new(),
            reserve: reserve.into(),
        });
        let directory = shared.directory.borrow().clone();
        shared.publish(head, Update { entries: Default::default(), extent }, directory, &[]);
        catch_up::start(&mut *engine, &shared, witnessed)?;
        drop(engine);
        shared.fill_reserve();
        // In a cluster an agent needs time left to ask another gateway.
        let patience = Duration::from_millis(match at {
            Location::Sqlite(_) => 2500,
            Location::Postgres(_) => 1300,
        });
        let is_remote = matches!(at, Location::Postgres(_));
        let (jobs, waiting) = mpsc::sync_channel(CAPACITY);
        let witness = opener.witness.as_deref().and_then(|path| {
            Witness::open(path)
                .inspect_err(
                    |error| tracing::warn!(%error, "cannot note the store's latest change"),
                )
                .ok()
        });
        let mut writer = Writer::new(at.clone(), shared.clone(), witness);
        writer.note_change();
        spawn("store writer", move || writer.run(Queue::new(waiting)))?;
        if let Location::Sqlite(path) = at.clone() {
            let store = Arc::downgrade(&shared);
            spawn("store log", move || {
                sqlite::keep_log_copied(&path, || store.strong_count() > 0)
            })?;
        }
        let (queries, waiting) = mpsc::sync_channel(CAPACITY);
        let followed = shared.clone();
        spawn("store reader", move || reader::run(&at, &followed, &waiting))?;
        Ok(Self { jobs, queries, shared, patience, is_remote, obeys_halt: true })
    }

    /// The same store, for work that goes on while the fleet is halted: it admits no one, or is root's.
    pub fn despite_halt(&self) -> Self {
        let (jobs, queries, shared) =
            (self.jobs.clone(), self.queries.clone(), self.shared.clone());
        Self { jobs, queries, shared, obeys_halt: false, ..*self }
    }

    /// Runs `job` after every earlier change, and returns once its own changes are durable. A job
    /// that fails changes nothing. If the caller stops waiting, the job may or may not have run.
    pub async fn write<T, E>(
        &self,
        job: impl FnOnce(&mut Transaction<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        self.write_with(Urgency::Normal, job).await
    }

    pub async fn write_with<T, E>(
        &self,
        urgency: Urgency,
        job: impl FnOnce(&mut Transaction<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        self.write_reading(urgency, None, job).await
    }

    /// `reads` counts only in a store that [`Self::is_remote`].
    pub async fn write_reading<T, E>(
        &self,
        urgency: Urgency,
        reads: Option<Reads>,
        job: impl FnOnce(&mut Transaction<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        let ((reply, replied), reads) = (oneshot::channel(), reads.filter(|_| self.is_remote));
        let obeys_halt = self.obeys_halt;
        let job: Work = Box::new(move |batch| {
            if reply.is_closed() {
                return Box::new(|| ());
            }
            batch.is_critical |= urgency == Urgency::Critical;
            let result = match batch.directory.is_halted && obeys_halt {
                true => Err(StoreError::Halted.into()),
                false => batch.run(job),
            };
            Box::new(move || drop(reply.send(result)))
        });
        self.jobs.try_send((urgency, (job, reads))).map_err(|_| StoreError::Busy)?;
        replied
            .await
            .map_err(|_| self.shared.health().failure.clone().unwrap_or(StoreError::Busy))?
    }

    /// Runs a query beside the writer, on what is committed.
    pub async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&mut Reader) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (reply, replied) = oneshot::channel();
        let query: Query = Box::new(move |reader| {
            if !reply.is_closed() {
                let _ = reply.send(query(reader));
            }
        });
        self.queries.try_send(query).map_err(|_| StoreError::Busy)?;
        replied.await.map_err(|_| StoreError::Busy)?
    }

    /// Hands `visit` every unexpired value of a kind, a page at a time.
    pub async fn scan<T: State + Send + 'static>(
        &self,
        visit: impl FnMut(String, T),
    ) -> Result<(), StoreError> {
        self.scan_as_of(self.now().await?, visit).await
    }

    /// With those that have expired since `now`, and are not yet swept away.
    pub async fn scan_as_of<T: State + Send + 'static>(
        &self,
        now: Timestamp,
        mut visit: impl FnMut(String, T),
    ) -> Result<(), StoreError> {
        let mut after = String::new();
        loop {
            let page = self.read(move |reader| reader.state(&after, now)).await?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            after = last.clone();
            page.into_iter()
                .flat_map(|(key, value)| Some((key, value?)))
                .for_each(|(key, value)| visit(key, value));
        }
    }

    /// The value under one key, as of now.
    pub async fn get<T: State + Send + 'static>(
        &self,
        key: String,
    ) -> Result<Option<T>, StoreError> {
        self.despite_halt().write(move |transaction| transaction.get(&key)).await
    }

    /// Like [`Self::get`], by this machine's clock and at no cost to logins.
    pub async fn peek<T: State + Send + 'static>(
        &self,
        key: String,
    ) -> Result<Option<T>, StoreError> {
        if !name::is_logged(T::KIND) {
            let now = Timestamp::now() + self.shared.health().skew;
            return self.read(move |reader| reader.value(&key, now)).await;
        }
        // Another gateway may have written it just now.
        let is_behind = self.read(Reader::head).await?.stamp != self.shared.memory().head.stamp;
        if is_behind {
            match self.write_with(Urgency::Low, |_| Ok(())).await {
                Ok(()) | Err(StoreError::Halted) => {}
                Err(error) => return Err(error),
            }
        }
        self.lately(&key)
    }

    /// A value of the log, as of a moment ago. The database is not asked.
    pub fn lately<T: State>(&self, key: &str) -> Result<Option<T>, StoreError> {
        let now = Timestamp::now() + self.shared.health().skew;
        self.shared.memory().body(&Name::new(T::KIND, key), now).map(parse).transpose()
    }

    /// A key for one use, which a copy of the database does not give away.
    pub fn key(&self, label: &str) -> Secret {
        self.directory().keys.secret.derive(label)
    }

    /// [`Self::key`], and what it was before each replacement of `master.key`.
    pub fn keys(&self, label: &str) -> Vec<Secret> {
        self.directory().keyring.secrets.all().map(|secret| secret.derive(label)).collect()
    }

    /// Opens what was sealed under the key for this use, at any time.
    pub fn unseal(&self, label: &str, sealed: &[u8]) -> Option<zeroize::Zeroizing<Vec<u8>>> {
        self.keys(label).iter().find_map(|key| avouch_pki::unseal(key, sealed))
    }

    /// Lets the store follow when `master` takes over.
    pub fn expect_master(&self, master: Secret) {
        *lock(&self.shared.next_master) = Some(master);
    }

    /// For an agent to keep, and to show again.
    pub fn mark(&self, view: Option<MarkedView>) -> Mark {
        let now = Timestamp::now() + self.shared.health().skew;
        let seen = Seen::of(&self.shared.memory(), view, now);
        seen.seal(&self.directory().keys)
    }

    pub fn observe_events(&self, observer: impl Fn(&Event) + Send + Sync + 'static) {
        self.shared.observer.get_or_init(|| Box::new(observer));
    }

    /// Signs whatever the audit has gained since its last checkpoint, and returns its head.
    pub async fn seal(&self) -> Result<Head, StoreError> {
        self.despite_halt()
            .write(|transaction| {
                if transaction.head().last > transaction.head().checkpoint {
                    transaction.checkpoint();
                }
                Ok(transaction.head())
            })
            .await
    }

    /// The audit's head, unless someone other than a gateway wrote it.
    pub async fn verified_head(&self) -> Result<Head, StoreError> {
        self.read(Reader::head).await?.verified(&self.directory().keys.secret)
    }

    /// The store's time, on which all gateways agree.
    pub async fn now(&self) -> Result<Timestamp, StoreError> {
        self.despite_halt().write(|transaction| Ok(transaction.now)).await
    }

    /// The directory as of a moment ago. Decisions use their transaction's instead.
    pub fn directory(&self) -> Arc<Snapshot> {
        self.shared.directory.borrow().clone()
    }

    /// The directory with every change that any gateway has acknowledged.
    pub async fn current_directory(&self) -> Result<Arc<Snapshot>, StoreError> {
        self.write(|transaction| Ok(transaction.directory())).await
    }

    pub fn watch_directory(&self) -> watch::Receiver<Arc<Snapshot>> {
        self.shared.directory.subscribe()
    }

    /// Wakes only for the changes that agents may need to hear of.
    pub fn watch_views(&self) -> watch::Receiver<u64> {
        self.shared.view_revision.subscribe()
    }

    /// The ID of the newest event, whichever gateway wrote it.
    pub fn watch_events(&self) -> watch::Receiver<u64> {
        self.shared.last_event.subscribe()
    }

    /// Whether each query is a round trip.
    pub fn is_remote(&self) -> bool {
        self.is_remote
    }

    /// Finishes what a large change has left to do, whether it came into force or was given up.
    pub async fn unstage_all(&self) -> Result<(), StoreError> {
        while self.is_staging() && self.write_with(Urgency::Bulk, |it| it.unstage()).await? {}
        Ok(())
    }

    /// Whether a large change is being stored in parts.
    pub fn is_staging(&self) -> bool {
        staging::is_under_way(&self.shared.memory())
    }

    /// How long an agent's request may wait for the store.
    pub fn patience(&self) -> Duration {
        self.patience
    }

    /// Whether the latest write that was tried succeeded.
    pub fn takes_writes(&self) -> bool {
        self.is_reachable() && self.failure().is_none()
    }

    /// Why the latest write failed, if it did, or why the next will.
    pub fn failure(&self) -> Option<StoreError> {
        let failure = self.shared.health().failure.clone();
        failure.or(self.directory().is_halted.then_some(StoreError::Halted))
    }

    /// Whether the disk is full, so that only critical work is written.
    pub fn is_full(&self) -> bool {
        self.shared.is_full()
    }

    /// Frees some of the room that is kept for critical work. Returns whether there was any.
    pub fn draw_on_reserve(&self) -> bool {
        self.shared.reserve().as_mut().is_some_and(Reserve::release)
    }

    /// The same for work that can be done without, which gets only the first half.
    pub fn draw_on_spare_reserve(&self) -> bool {
        self.shared.reserve().as_mut().is_some_and(|it| it.is_over_half() && it.release())
    }

    /// The writer waits for no lock or server this long, so only a disk can be holding it.
    pub fn is_stuck(&self) -> bool {
        self.shared.health().tried.elapsed() > 4 * LONG_PATIENCE
    }

    /// Whether the database has answered lately.
    pub fn is_reachable(&self) -> bool {
        self.shared.health().reached.elapsed() < self.patience
    }

    #[cfg(test)]
    pub(crate) fn between_batches(&self, step: impl FnOnce() + Send + 'static) {
        self.jobs.send((Urgency::Normal, (Box::new(|_| Box::new(step)), None))).unwrap();
    }

    #[cfg(any(test, feature = "testing"))]
    pub fn age_latest_round(&self, by: Duration) {
        self.shared.health().tried -= by;
    }

    #[cfg(any(test, feature = "testing"))]
    pub fn advance_clock(&self, by: Span) {
        let mut health = self.shared.health();
        health.skew = Span::from_millis(health.skew.millis() + by.millis());
    }
}

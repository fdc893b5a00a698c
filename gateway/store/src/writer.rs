//! The thread that runs jobs and commits them in batches.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use crate::{
    batch::{Batch, Committed},
    cache::Cache,
    catch_up,
    engine::{Dialect, Engine},
    error::StoreError,
    head::{self, Head},
    location::Location,
    log::{stretch, witness::Witness},
    prefetch::{Reads, Wanted},
    queue::Queue,
    shared::{Shared, new_writer},
};

/// A job returns the step that hands its result over, which is taken only after the commit.
pub(crate) type Work = Box<dyn FnOnce(&mut Batch<'_>) -> Box<dyn FnOnce()> + Send>;

pub(crate) type Job = (Work, Option<Reads>);

/// How often an idle gateway looks for other gateways' changes.
const POLL: Duration = Duration::from_millis(100);

const FILL_EVERY: Duration = Duration::from_secs(1);

/// A connection that is silent for this long is given up for a new one.
const PATIENCE: Duration = Duration::from_secs(3);

/// The longest that a gateway lets jobs gather while other gateways take their turns.
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct Writer {
    location: Location,
    shared: Arc<Shared>,
    witness: Option<Witness>,
    /// It is out of here during a batch, so a batch that fails takes it along.
    cache: Cache,
    /// Between a commit and the next batch: see [`next_pause`].
    pause: Duration,
}

impl Writer {
    pub(crate) fn new(location: Location, shared: Arc<Shared>, witness: Option<Witness>) -> Self {
        Self { location, shared, witness, cache: Cache::default(), pause: Duration::ZERO }
    }

    /// Runs until the store is dropped.
    pub(crate) fn run(mut self, mut waiting: Queue<Job>) {
        let (mut connection, mut filled) = (None, Instant::now());
        while let Some(jobs) = waiting.next_batch(POLL) {
            let is_idle = jobs.is_empty();
            match self.shared.is_full() && !is_idle {
                // One job that cannot be written must not fail those that read, or that lock.
                true => jobs.into_iter().for_each(|job| self.round(&mut connection, vec![job])),
                false => self.round(&mut connection, jobs),
            }
            if filled.elapsed() >= FILL_EVERY {
                self.shared.fill_reserve();
                filled = Instant::now();
            }
            self.shared.health().tried = Instant::now();
            if is_idle {
                self.pause = Duration::ZERO;
            }
            thread::sleep(self.pause);
        }
    }

    /// Dropping a job or its hand-over tells its caller of the failure, so that is noted first.
    /// Dropping the connection rolls back.
    fn round(&mut self, connection: &mut Option<Box<dyn Engine>>, mut jobs: Vec<Job>) {
        let mut handovers = Vec::new();
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            let mut engine = match connection.take() {
                Some(engine) => engine,
                None => self.connect()?,
            };
            if !jobs.is_empty() || self.shared.needs_check() || !self.poll(&mut *engine)? {
                self.commit(&mut *engine, &mut jobs, &mut handovers)?;
            }
            Ok(engine)
        }));
        match outcome.unwrap_or_else(|_| Err(StoreError::Database("a job panicked".into()))) {
            Ok(engine) => {
                *connection = Some(engine);
                self.shared.health().reached = Instant::now();
                handovers.into_iter().for_each(|hand_over| hand_over());
            }
            Err(error) => {
                if matches!(error, StoreError::Full) {
                    self.shared.health().found_full = Some(Instant::now());
                }
                let previous = self.shared.health().failure.replace(error.clone());
                if previous.is_none_or(|previous| previous.to_string() != error.to_string()) {
                    tracing::error!("the store failed, so tickets are refused: {error}");
                }
            }
        }
    }

    fn connect(&self) -> Result<Box<dyn Engine>, StoreError> {
        let mut engine = self.location.connect(PATIENCE)?;
        if engine.dialect() == Dialect::Postgres {
            // A plan is kept, and one that was made for a small table would read all of a large one.
            engine.script("SET enable_seqscan = off; SET jit = off")?;
        }
        self.shared.health().writer = new_writer();
        Ok(engine)
    }

    /// Whether we have caught up without the head's lock.
    fn poll(&mut self, engine: &mut dyn Engine) -> Result<bool, StoreError> {
        let (head, known) = (Head::read(engine)?.0, self.shared.memory().head);
        if head.stamp == known.stamp {
            return Ok(true);
        }
        engine.snapshot()?;
        let is_in_step = catch_up::follow(engine, &self.shared)?;
        engine.script("ROLLBACK")?;
        self.note_change();
        Ok(is_in_step)
    }

    fn commit(
        &mut self,
        engine: &mut dyn Engine,
        jobs: &mut Vec<Job>,
        handovers: &mut Vec<Box<dyn FnOnce()>>,
    ) -> Result<(), StoreError> {
        let wanted = match engine.dialect() {
            Dialect::Postgres => self.read_ahead(engine, jobs),
            Dialect::Sqlite => Wanted::default(),
        };
        catch_up::begin(engine, &self.shared)?;
        self.pause = next_pause(self.pause, engine.waited());
        let (memory, directory) = (self.shared.memory(), self.shared.directory.borrow().clone());
        let mut batch = Batch::new(engine, &memory, directory, std::mem::take(&mut self.cache));
        batch.prefetch(jobs.iter().flat_map(|(_, reads)| reads), wanted)?;
        handovers.extend(jobs.drain(..).map(|(work, _)| work(&mut batch)));
        if self.shared.is_on_reserve() && batch.has_writes() && !batch.is_critical {
            return Err(StoreError::Full);
        }
        let Committed { head, update, directory, events, wrote, cache } =
            batch.commit(self.shared.writer())?;
        drop(memory);
        self.cache = cache;
        self.shared.publish(head, update, directory, &events);
        self.note_change();
        if wrote && !self.shared.is_on_reserve() && self.shared.health().failure.take().is_some() {
            tracing::info!("the store works again");
        }
        Ok(())
    }

    /// With this, a batch of tickets holds the head's lock for one round trip.
    fn read_ahead(&mut self, engine: &mut dyn Engine, jobs: &[Job]) -> Wanted {
        self.cache.empty_if_shared();
        let (directory, reads) =
            (self.shared.directory.borrow().clone(), jobs.iter().flat_map(|it| &it.1));
        let changes = stretch::from(self.shared.memory().extent.last.position + 1);
        let wanted = Wanted::by(reads, &mut self.cache, &directory);
        let always = [(head::SELECT.into(), Vec::new()), changes];
        engine.read_ahead(always.into_iter().chain(wanted.query()).collect());
        wanted
    }

    pub(crate) fn note_change(&mut self) {
        if let Some(witness) = &mut self.witness {
            witness.note(self.shared.memory().extent.change);
        }
    }
}

/// A batch is closed before its gateway queues for the head, so a job that comes during that wait
/// has to sit out a whole further round of gateways. Most of the time that we would queue for is
/// better spent with the batch open. With no other gateway in the way, the pause dies away.
fn next_pause(last: Duration, waited: Duration) -> Duration {
    // Taking a free lock takes the server less than this.
    let waited = if waited < Duration::from_millis(1) { Duration::ZERO } else { waited };
    let pause = LONGEST_PAUSE.min((last + waited) * 3 / 4);
    if pause < Duration::from_micros(500) { Duration::ZERO } else { pause }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_takes_up_most_of_a_wait_for_other_gateways_and_ends_with_it() {
        let settled = |from, others: Duration| {
            (0..20).fold(from, |pause, _| next_pause(pause, others.saturating_sub(pause)))
        };
        let millis = Duration::from_millis;
        assert_eq!(settled(Duration::ZERO, millis(12)), millis(9));
        assert_eq!(settled(Duration::ZERO, millis(60_000)), LONGEST_PAUSE);
        assert_eq!(settled(LONGEST_PAUSE, Duration::ZERO), Duration::ZERO);
        assert_eq!(settled(Duration::ZERO, Duration::from_micros(900)), Duration::ZERO);
    }
}

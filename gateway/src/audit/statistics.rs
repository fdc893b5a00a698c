//! Counts over time, for charts. Each gateway gathers them in memory and adds them to the store's
//! every few seconds, so a chart costs the same however large the audit is. The audit is the
//! record: a crash loses those seconds from the charts, and rankings keep only their leaders.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use avouch_api::Range;
use avouch_protocol::{Span, Timestamp};
use avouch_store::{Event, Kind, Store, StoreError, Transaction, state};
use serde::{Deserialize, Serialize};

const RANKED: usize = 300;

/// Latencies are counted in classes, each this many times as slow as the one before.
const CLASS_RATIO: f64 = 1.1;

#[derive(Default)]
pub(crate) struct Statistics(Mutex<Option<Bucket>>);

/// A range of time, which is cut into buckets.
#[derive(Clone, Copy)]
pub(crate) struct Period(pub Range);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Bucket {
    pub logins: u64,
    pub refusals: u64,
    pub failures: u64,
    pub throttled: u64,
    pub latency: Latency,
    /// Of unsuccessful attempts.
    pub names: Ranking,
    pub ports: Ranking,
    /// Of forwarded logins, as `FROM TO`.
    pub routes: Ranking,
}
state!(Bucket = "pulse");

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Latency(BTreeMap<u16, u64>);

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Ranking(HashMap<String, u64>);

impl Statistics {
    pub(crate) fn count(&self, event: &Event) {
        let count = event.count.unwrap_or(1);
        let mut unsaved = self.unsaved();
        let bucket = unsaved.get_or_insert_default();
        let total = match event.kind {
            Kind::Login => &mut bucket.logins,
            Kind::Refused => &mut bucket.refusals,
            Kind::Failure => &mut bucket.failures,
            Kind::Throttled => &mut bucket.throttled,
            _ => return,
        };
        *total = total.saturating_add(count);
        if event.kind == Kind::Login {
            let route = event.origin.as_ref().zip(event.host.as_ref());
            return bucket.routes.add(route.map(|(from, to)| format!("{} {to}", from.host)), 1);
        }
        let account = event.account.as_ref().map(ToString::to_string);
        let unknown = event.name_digest.map(|digest| format!("unknown name {digest:.8}"));
        bucket
            .names
            .add(event.person.as_ref().map(ToString::to_string).or(account).or(unknown), count);
        bucket.ports.add(event.port.as_ref().map(ToString::to_string), count);
    }

    pub(crate) fn time(&self, took: Duration) {
        let class = (took.as_secs_f64() * 1e6).max(1.0).log(CLASS_RATIO).round() as u16;
        *self.unsaved().get_or_insert_default().latency.0.entry(class).or_default() += 1;
    }

    pub(crate) async fn flush(&self, store: &Store) -> Result<(), StoreError> {
        let Some(new) = self.unsaved().take() else { return Ok(()) };
        let add = move |transaction: &mut Transaction<'_>| {
            for range in [Range::Hour, Range::Day, Range::Month].map(Period) {
                let key = range.key(range.start(transaction.now, 0));
                let mut bucket: Bucket = transaction.get(&key)?.unwrap_or_default();
                bucket.add(&new);
                transaction.put(&key, &bucket, range.start(transaction.now, -range.shape().1));
            }
            Ok(())
        };
        store.write(add).await
    }

    fn unsaved(&self) -> MutexGuard<'_, Option<Bucket>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Period {
    /// Each bucket of the range with the time at which it starts, oldest first.
    pub(crate) async fn read(self, store: &Store) -> Result<Vec<(Timestamp, Bucket)>, StoreError> {
        let (now, mut buckets) = (store.now().await?, Vec::new());
        for start in (0..self.shape().1).rev().map(|ago| self.start(now, ago)) {
            buckets.push((start, store.peek(self.key(start)).await?.unwrap_or_default()));
        }
        Ok(buckets)
    }

    /// The length of a bucket, and how many there are.
    fn shape(self) -> (Span, i64) {
        match self.0 {
            Range::Hour => (Span::minutes(1), 60),
            Range::Day => (Span::minutes(30), 48),
            Range::Month => (Span::minutes(12 * 60), 60),
        }
    }

    fn start(self, now: Timestamp, buckets_ago: i64) -> Timestamp {
        let length = self.shape().0.millis();
        Timestamp::from_millis((now.millis() / length - buckets_ago) * length)
    }

    fn key(self, start: Timestamp) -> String {
        format!("{} {start}", self.shape().0)
    }
}

impl Bucket {
    pub(crate) fn add(&mut self, other: &Self) {
        self.logins = self.logins.saturating_add(other.logins);
        self.refusals = self.refusals.saturating_add(other.refusals);
        self.failures = self.failures.saturating_add(other.failures);
        self.throttled = self.throttled.saturating_add(other.throttled);
        for (class, count) in &other.latency.0 {
            *self.latency.0.entry(*class).or_default() += count;
        }
        let rankings = [
            (&mut self.names, &other.names),
            (&mut self.ports, &other.ports),
            (&mut self.routes, &other.routes),
        ];
        for (ours, theirs) in rankings {
            theirs.0.iter().for_each(|(name, count)| ours.add(Some(name.clone()), *count));
        }
    }
}

impl Latency {
    /// In milliseconds, to within 5%.
    pub(crate) fn percentile(&self, percent: u64) -> Option<f64> {
        let (wanted, mut seen) = ((self.0.values().sum::<u64>() * percent).div_ceil(100), 0);
        let (class, _) = self.0.iter().find(|(_, count)| {
            seen += **count;
            seen >= wanted
        })?;
        Some((CLASS_RATIO.powi((*class).into()) / 10.0).round() / 100.0)
    }
}

impl Ranking {
    fn add(&mut self, name: Option<String>, count: u64) {
        let Some(name) = name else { return };
        let total = self.0.entry(name).or_default();
        *total = total.saturating_add(count);
        if self.0.len() > 2 * RANKED {
            self.0 =
                self.top(RANKED).into_iter().map(|(name, count)| (name.into(), count)).collect();
        }
    }

    pub(crate) fn top(&self, places: usize) -> Vec<(&str, u64)> {
        let mut all: Vec<_> = self.0.iter().map(|(name, count)| (name.as_str(), *count)).collect();
        all.sort_unstable_by_key(|(name, count)| (std::cmp::Reverse(*count), *name));
        all.truncate(places);
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ranking_stays_small_and_keeps_its_leader() {
        let mut ranking = Ranking::default();
        for number in 0..20_000 {
            ranking
                .add(Some(if number % 100 == 0 { "loud".into() } else { number.to_string() }), 1);
        }
        assert!(ranking.0.len() <= 2 * RANKED);
        assert_eq!(ranking.top(1), [("loud", 200)]);
    }

    #[test]
    fn percentiles_are_right_to_within_five_percent() {
        let statistics = Statistics::default();
        (1..=100).for_each(|millis| statistics.time(Duration::from_millis(millis)));
        let latency = statistics.unsaved().take().unwrap().latency;
        for percent in [50, 99] {
            assert!((latency.percentile(percent).unwrap() / percent as f64 - 1.0).abs() < 0.05);
        }
        assert_eq!(Latency::default().percentile(50), None);
    }
}

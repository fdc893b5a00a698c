//! Turns a flood of like things into a few counts, in bounded memory.

use std::{collections::HashMap, hash::Hash};

/// Counts by key. Past its capacity, further keys are counted together under `None`.
#[derive(Debug)]
pub struct Counter<K> {
    counts: HashMap<K, u64>,
    others: u64,
}

impl<K> Default for Counter<K> {
    fn default() -> Self {
        Self { counts: HashMap::new(), others: 0 }
    }
}

impl<K: Eq + Hash> Counter<K> {
    const CAPACITY: usize = 64;

    pub fn add(&mut self, key: Option<K>, count: u64) {
        let has_room =
            |key: &K| self.counts.len() < Self::CAPACITY || self.counts.contains_key(key);
        let total = match key.filter(has_room) {
            Some(key) => self.counts.entry(key).or_default(),
            None => &mut self.others,
        };
        *total = total.saturating_add(count);
    }

    /// Every count so far. The counter starts again from nothing.
    pub fn take(&mut self) -> Vec<(Option<K>, u64)> {
        let Self { counts, others } = std::mem::take(self);
        let keyed = counts.into_iter().map(|(key, count)| (Some(key), count));
        keyed.chain((others > 0).then_some((None, others))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_million_sources_take_bounded_room_and_are_all_counted() {
        let mut counter = Counter::default();
        (0..1_000_000).for_each(|source| counter.add(Some(source), 1));
        let counts = counter.take();
        assert_eq!(counts.len(), 65);
        assert_eq!(counts.iter().map(|(_, count)| count).sum::<u64>(), 1_000_000);
        assert_eq!(counter.take(), []);
    }
}

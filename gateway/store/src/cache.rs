//! Rows of `state` that the writer has lately read or written, and so need not ask the database for.
//!
//! Every commit leaves a random stamp in the head. While the stamp is the one that we last saw, no
//! one else has written, and the cache is exact. Any other stamp empties it.

use std::collections::HashMap;

use crate::{name::Name, values::Known};

/// Values and keys together, in each of the two generations.
const CAPACITY_BYTES: usize = 8 << 20;
const OVERHEAD: usize = 128;

#[derive(Default)]
pub(crate) struct Cache {
    stamp: u64,
    /// Another gateway wrote between our last two batches.
    was_stale: bool,
    /// It was found stale for this batch, and was not empty then.
    pub(crate) has_lost_values: bool,
    young: HashMap<Name, Known>,
    young_bytes: usize,
    old: HashMap<Name, Known>,
}

impl Cache {
    pub(crate) fn unless_stale(self, stamp: u64) -> Self {
        match self.stamp == stamp {
            true => Self { was_stale: false, has_lost_values: false, ..self },
            false => {
                let has_lost_values = !self.young.is_empty() || !self.old.is_empty();
                Self { stamp, was_stale: true, has_lost_values, ..Self::default() }
            }
        }
    }

    /// Empties it if the next batch is likely to, so that its reads can be named beforehand.
    pub(crate) fn empty_if_shared(&mut self) {
        if self.was_stale {
            *self = Self { stamp: self.stamp, ..Self::default() };
        }
    }

    pub(crate) fn restamp(&mut self, stamp: u64) {
        self.stamp = stamp;
    }

    /// What is asked for stays young.
    pub(crate) fn get(&mut self, key: &Name) -> Option<&Known> {
        if !self.young.contains_key(key) {
            let (key, value) = self.old.remove_entry(key)?;
            self.insert(key, value);
        }
        self.young.get(key).or_else(|| self.old.get(key))
    }

    pub(crate) fn insert(&mut self, key: Name, value: Known) {
        let size = |value: &Known| value.as_ref().map_or(0, |(body, _)| body.len());
        let (key_size, value_size) = (OVERHEAD + key.key.len(), size(&value));
        self.young_bytes += value_size;
        match self.young.insert(key, value) {
            Some(replaced) => self.young_bytes -= size(&replaced),
            None => self.young_bytes += key_size,
        }
        if self.young_bytes > CAPACITY_BYTES {
            (self.old, self.young_bytes) = (std::mem::take(&mut self.young), 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use avouch_protocol::Timestamp;

    use super::*;

    #[test]
    fn it_stays_bounded_and_never_gives_an_older_value() {
        let (mut cache, hot) = (Cache::default(), Name::new("kind", "hot"));
        for number in 0..300_000 {
            cache.insert(Name::new("kind", number.to_string()), None);
            if number % 50_000 == 0 {
                cache.insert(hot.clone(), Some((number.to_string(), Timestamp::MAX)));
            }
            let latest = cache.get(&hot).and_then(Option::as_ref).map(|(body, _)| body.parse());
            assert!(latest.is_none_or(|it| it == Ok(number / 50_000 * 50_000)));
        }
        assert!((cache.young.len() + cache.old.len()) * OVERHEAD <= 2 * CAPACITY_BYTES);
        assert!(cache.unless_stale(7).young.is_empty());
    }
}

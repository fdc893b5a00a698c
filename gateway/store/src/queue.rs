//! The order in which waiting jobs are put into batches.

use std::{
    collections::VecDeque,
    sync::mpsc::{Receiver, RecvTimeoutError},
    time::Duration,
};

/// Jobs of each urgency that may wait. Past this, requests are refused at once.
pub(crate) const CAPACITY: usize = 16_384;

const MAX_BATCH: usize = 1024;

/// The low jobs that a batch takes however few others it has. A login waits for no more.
const LOW_SHARE: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// Work that shuts someone out. It alone may use the reserve on a full disk.
    Critical,
    Normal,
    /// Work that anyone can cause in any amount, so the rest may overtake it.
    Low,
    /// One part of a large change. It has a batch of its own, which a login waits for at most once.
    Bulk,
}

pub(crate) struct Queue<T> {
    arriving: Receiver<(Urgency, T)>,
    low: VecDeque<T>,
    bulk: VecDeque<T>,
    was_bulk: bool,
}

impl<T> Queue<T> {
    pub(crate) fn new(arriving: Receiver<(Urgency, T)>) -> Self {
        Self { arriving, low: VecDeque::new(), bulk: VecDeque::new(), was_bulk: false }
    }

    /// The batch is empty if nothing came within `patience`, and absent if nothing ever will.
    /// Low jobs get as many places as the others take, so neither sort can starve the other.
    pub(crate) fn next_batch(&mut self, patience: Duration) -> Option<Vec<T>> {
        if !std::mem::take(&mut self.was_bulk)
            && let Some(part) = self.bulk.pop_front()
        {
            self.was_bulk = true;
            return Some(vec![part]);
        }
        let is_idle = self.low.is_empty() && self.bulk.is_empty();
        let patience = if is_idle { patience } else { Duration::ZERO };
        let first = match self.arriving.recv_timeout(patience) {
            Err(RecvTimeoutError::Disconnected) if is_idle => return None,
            first => first.ok(),
        };
        let mut batch = Vec::new();
        for (urgency, job) in first.into_iter().chain(self.arriving.try_iter()).take(CAPACITY) {
            match urgency {
                Urgency::Critical | Urgency::Normal => batch.push(job),
                Urgency::Low if self.low.len() < CAPACITY => self.low.push_back(job),
                Urgency::Low => drop(job),
                Urgency::Bulk => self.bulk.push_back(job),
            }
            if batch.len() == MAX_BATCH {
                break;
            }
        }
        let share = batch.len().max(LOW_SHARE).min(self.low.len());
        batch.extend(self.low.drain(..share));
        if batch.is_empty() && !self.bulk.is_empty() {
            self.next_batch(patience)
        } else {
            Some(batch)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    fn batches(jobs: impl IntoIterator<Item = (Urgency, usize)>) -> Vec<Vec<usize>> {
        let (sender, arriving) = mpsc::channel();
        jobs.into_iter().for_each(|job| sender.send(job).unwrap());
        drop(sender);
        let mut queue = Queue::new(arriving);
        std::iter::from_fn(|| queue.next_batch(Duration::ZERO)).collect()
    }

    #[test]
    fn a_login_overtakes_a_flood_which_keeps_its_own_order() {
        let flood = (1..=5000).map(|number| (Urgency::Low, number));
        let batches = batches(flood.chain([(Urgency::Normal, 0)]));
        assert_eq!(batches[0].len(), 1 + LOW_SHARE);
        assert!(batches.concat().into_iter().eq(0..=5000));
    }

    #[test]
    fn parts_of_large_changes_go_alone_and_take_turns_with_the_rest() {
        let jobs = [(Urgency::Bulk, 1), (Urgency::Bulk, 2), (Urgency::Normal, 0)];
        assert_eq!(batches(jobs), [[0], [1], [2]]);
    }

    #[test]
    fn guesses_get_half_of_a_busy_writer_and_only_so_many_wait() {
        let mixed = (0..4000).flat_map(|_| [(Urgency::Low, 1), (Urgency::Normal, 0)]);
        assert!(batches(mixed).iter().all(|it| it.iter().sum::<usize>() * 2 == it.len()));
        let taken = batches((0..3 * CAPACITY).map(|_| (Urgency::Low, 1))).concat().len();
        assert!((CAPACITY..2 * CAPACITY).contains(&taken));
    }
}

//! Bounds on connections, so that neither one host nor strangers can crowd the others out.

use std::sync::{
    Arc,
    atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
};

use avouch_protocol::{Id, Port, Span};
use dashmap::DashMap;
use tokio_util::sync::CancellationToken;

/// Connections that no host has claimed yet: in all, and from one address.
const MAX_STRANGERS: usize = 2048;
const MAX_STRANGERS_AT_ONE_PORT: usize = 128;

/// An agent has two while it moves from one to the next.
const MAX_PER_HOST: usize = 4;

#[derive(Default)]
pub(crate) struct Crowd {
    strangers: DashMap<Port, usize>,
    stranger_count: AtomicUsize,
    hosts: DashMap<Id, Vec<(u64, CancellationToken)>>,
    host_count: AtomicUsize,
    next_seat: AtomicU64,
}

/// A stranger's place, given up when dropped.
pub(crate) struct Place(Arc<Crowd>, Port);

/// A host's place, given up when dropped.
pub(super) struct Seat {
    crowd: Arc<Crowd>,
    host: Id,
    number: u64,
    /// Cancelled when newer connections of the same host need the room.
    pub(super) taken: CancellationToken,
}

impl Crowd {
    pub(crate) fn let_stranger_in(self: &Arc<Self>, from: &Port) -> Option<Place> {
        let in_all = self.stranger_count.fetch_add(1, Relaxed);
        let here = *self.strangers.entry(from.clone()).and_modify(|n| *n += 1).or_insert(1);
        let place = Place(self.clone(), from.clone());
        (in_all < MAX_STRANGERS && here <= MAX_STRANGERS_AT_ONE_PORT).then_some(place)
    }

    pub(super) fn seat(self: &Arc<Self>, host: Id) -> Seat {
        let (number, taken) = (self.next_seat.fetch_add(1, Relaxed), CancellationToken::new());
        self.host_count.fetch_add(1, Relaxed);
        let mut seats = self.hosts.entry(host).or_default();
        seats.push((number, taken.clone()));
        if seats.len() > MAX_PER_HOST {
            seats.remove(0).1.cancel();
        }
        Seat { crowd: self.clone(), host, number, taken }
    }

    pub(super) fn hosts(&self) -> usize {
        self.hosts.len()
    }

    /// Idle agents send about a thousand pings a second between them, however many they are.
    pub(super) fn heartbeat(&self) -> Span {
        let millis = self.host_count.load(Relaxed).clamp(1000, 30_000);
        Span::from_millis(millis as i64)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.0.stranger_count.fetch_sub(1, Relaxed);
        self.0.strangers.remove_if_mut(&self.1, |_, count| {
            *count -= 1;
            *count == 0
        });
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.crowd.host_count.fetch_sub(1, Relaxed);
        self.crowd.hosts.remove_if_mut(&self.host, |_, seats| {
            seats.retain(|(number, _)| *number != self.number);
            seats.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_cannot_take_every_place_and_places_are_given_back() {
        let crowd = Arc::new(Crowd::default());
        let (noisy, quiet) = ("192.0.2.1".parse().unwrap(), "192.0.2.2".parse().unwrap());
        let places: Vec<_> = (0..5000).filter_map(|_| crowd.let_stranger_in(&noisy)).collect();
        assert_eq!(places.len(), MAX_STRANGERS_AT_ONE_PORT);
        assert!(crowd.let_stranger_in(&quiet).is_some());
        drop(places);
        assert!(crowd.strangers.is_empty() && crowd.stranger_count.load(Relaxed) == 0);
    }

    #[test]
    fn a_hosts_newest_connections_push_out_its_oldest() {
        let (crowd, host) = (Arc::new(Crowd::default()), Id::random());
        let seats: Vec<_> = (0..6).map(|_| crowd.seat(host)).collect();
        let taken: Vec<_> = seats.iter().map(|seat| seat.taken.is_cancelled()).collect();
        assert_eq!(taken, [true, true, false, false, false, false]);
        drop(seats);
        assert!(crowd.hosts.is_empty());
    }
}

//! Waits that the store has just given, so that a repeated guess need not reach it.

use std::time::{Duration, Instant};

use avouch_protocol::{Id, Port, Span, report::Attempt};
use dashmap::DashMap;

/// A wait can be lifted on another gateway, so none is believed for longer than this.
const FRESH_FOR: Duration = Duration::from_secs(1);

const CAPACITY: usize = 16_384;

/// What a wait holds up.
#[derive(PartialEq, Eq, Hash)]
pub(crate) enum WaitKey {
    /// One attempt on one host.
    Attempt(Id, Attempt),
    /// Every guess from a port, at any name and on any host.
    Port(Port),
}

/// When each wait was given, and its length.
#[derive(Default)]
pub(crate) struct WaitCache(DashMap<WaitKey, (Instant, Duration)>);

impl WaitCache {
    pub(crate) fn wait(&self, key: &WaitKey) -> Option<Span> {
        let (given, wait) = *self.0.get(key)?;
        let age = given.elapsed();
        (age < wait.min(FRESH_FOR)).then(|| (wait - age).into())
    }

    pub(crate) fn forget_stale(&self) {
        self.0.retain(|_, (given, _)| given.elapsed() < FRESH_FOR);
    }

    pub(crate) fn remember(&self, key: WaitKey, wait: Span) {
        if self.0.len() < CAPACITY {
            self.0.insert(key, (Instant::now(), wait.duration()));
        }
    }

    pub(crate) fn clear(&self) {
        self.0.clear();
    }
}

#[cfg(test)]
mod tests {
    use avouch_protocol::{ServiceName, Source, report::Subject};

    use super::*;

    #[test]
    fn a_million_sources_take_bounded_room() {
        let (wait_cache, host) = (WaitCache::default(), Id::random());
        let (subject, service) =
            (Subject::Unknown { digest: host, name: None }, ServiceName::ssh());
        for number in 0..1_000_000 {
            let source = Source::Network { address: std::net::Ipv4Addr::from_bits(number).into() };
            let attempt =
                Attempt { reporter: 0, subject: subject.clone(), service: service.clone(), source };
            wait_cache.remember(WaitKey::Attempt(host, attempt), Span::seconds(60));
        }
        assert_eq!(wait_cache.0.len(), CAPACITY);
    }

    #[test]
    fn a_stale_wait_is_not_believed_and_gives_up_its_room() {
        let wait_cache = WaitCache::default();
        let [stale, fresh] = ["192.0.2.1", "192.0.2.2"]
            .map(|address| move || WaitKey::Port(address.parse().unwrap()));
        let (now, minute) = (Instant::now(), Duration::from_secs(60));
        wait_cache.0.insert(stale(), (now - FRESH_FOR, minute));
        // Dated ahead, so that it stays fresh on a slow machine.
        wait_cache.0.insert(fresh(), (now + minute, minute));
        assert_eq!(wait_cache.wait(&stale()), None);
        wait_cache.forget_stale();
        assert_eq!((wait_cache.0.len(), wait_cache.wait(&fresh())), (1, Some(Span::seconds(60))));
    }
}

//! Keeps refusals from filling the audit: past a budget, they are counted and not listed.

use std::sync::{Mutex, MutexGuard, PoisonError};

use avouch_limiter::{Budget, Counter, Spent};
use avouch_protocol::{Address, HostName, PersonId, Port, Timestamp};
use avouch_store::{Event, Kind};
use dashmap::DashMap;

/// Refusals that one host may have listed one by one. Strangers share one such budget.
const LISTED: Budget = Budget::new(20, 200);

#[derive(Default)]
pub(crate) struct RefusalCounter {
    spent: DashMap<Option<HostName>, Spent>,
    counts: Mutex<Counter<RefusalKey>>,
}

/// What refusals must share to be counted together.
#[derive(PartialEq, Eq, Hash)]
struct RefusalKey {
    kind: Kind,
    reason: Option<String>,
    person: Option<PersonId>,
    host: Option<HostName>,
    origin: Option<Address>,
    port: Option<Port>,
}

impl RefusalCounter {
    /// Gives the event back if it is to be recorded now, and otherwise counts it.
    pub(crate) fn sift(
        &self,
        by: Option<&HostName>,
        event: Event,
        now: Timestamp,
    ) -> Option<Event> {
        let mut spent = self.spent.entry(by.cloned()).or_default();
        if let Some(after) = LISTED.spend(*spent, now) {
            *spent = after;
            return Some(event);
        }
        self.count(event);
        None
    }

    pub(crate) fn count(&self, event: Event) {
        let Event { kind, reason, person, host, origin, port, count, .. } = event;
        let likeness = RefusalKey { kind, reason, person, host, origin, port };
        self.counts().add(Some(likeness), count.unwrap_or(1));
    }

    /// One event for each count so far.
    pub(crate) fn take(&self, now: Timestamp) -> Vec<Event> {
        self.spent.retain(|_, spent| spent.expires() > now);
        let event = |(likeness, count)| match likeness {
            Some(RefusalKey { kind, reason, person, host, origin, port }) => {
                Event { reason, person, host, origin, port, count: Some(count), ..Event::of(kind) }
            }
            None => Event { count: Some(count), ..Event::of(Kind::Throttled) },
        };
        self.counts().take().into_iter().map(event).collect()
    }

    fn counts(&self) -> MutexGuard<'_, Counter<RefusalKey>> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr};

    use super::*;

    #[test]
    fn a_million_sources_become_a_few_events_that_count_them_all() {
        let (refusal_counter, now) = (RefusalCounter::default(), Timestamp::now());
        let refusal = |number| {
            let port = Some(IpAddr::from(Ipv4Addr::from_bits(number)).into());
            Event { port, ..Event::of(Kind::Refused) }
        };
        let listed =
            (0..1_000_000).filter_map(|n| refusal_counter.sift(None, refusal(n), now)).count();
        let counted = refusal_counter.take(now);

        assert_eq!((listed, counted.len()), (200, 65));
        assert_eq!(counted.iter().filter_map(|event| event.count).sum::<u64>(), 999_800);
        let other_host = "db1".parse().unwrap();
        assert!(refusal_counter.sift(Some(&other_host), refusal(0), now).is_some());
    }
}

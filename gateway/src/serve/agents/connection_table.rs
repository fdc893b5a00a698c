//! Bounds on connections, so that neither one host nor strangers can crowd the others out.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use avouch_protocol::{HostName, Id, Port, Span};
use dashmap::DashMap;
use tokio_util::sync::CancellationToken;

use crate::{logins::expected::Expected, serve::agents::liveness::Liveness};

/// Connections that no host has claimed yet: in all, and from one address.
const MAX_STRANGERS: usize = 2048;
const MAX_STRANGERS_AT_ONE_PORT: usize = 128;

/// An honest agent has greeted long before this.
const GREETING_OVERDUE: Duration = Duration::from_secs(2);

/// An agent has two while it moves from one to the next.
const MAX_PER_HOST: usize = 4;

#[derive(Default)]
pub(crate) struct ConnectionTable {
    strangers: Mutex<Strangers>,
    hosts: DashMap<Id, Vec<ConnectedAgent>>,
    host_count: AtomicUsize,
    next_slot: AtomicU64,
}

#[derive(Default)]
struct Strangers {
    /// Oldest first. No list is empty.
    at: HashMap<Port, Vec<(u64, Instant, CancellationToken)>>,
    count: usize,
}

struct ConnectedAgent {
    number: u64,
    agent: AgentRun,
    taken: CancellationToken,
    liveness: Arc<Liveness>,
    expected: Arc<Expected>,
}

/// One run of one host's agent.
#[derive(Clone)]
pub(crate) struct AgentRun {
    pub(crate) name: HostName,
    pub(crate) host: Id,
    pub(crate) run: Id,
}

/// A stranger's place, given up when dropped.
pub(crate) struct StrangerSlot {
    connections: Arc<ConnectionTable>,
    from: Port,
    number: u64,
    /// Cancelled when a newcomer needs the room.
    pub(crate) taken: CancellationToken,
}

/// A host's place, given up when dropped.
pub(crate) struct AgentSlot {
    pub(crate) connections: Arc<ConnectionTable>,
    pub(crate) expected: Arc<Expected>,
    pub(crate) agent: AgentRun,
    number: u64,
    /// Cancelled when newer connections of the same host need the room, or the agent must go.
    pub(crate) taken: CancellationToken,
    liveness: Arc<Liveness>,
}

impl AgentSlot {
    pub(crate) fn note_request(&self) {
        self.liveness.note_request();
    }

    /// Completes when someone wants to hear from this agent.
    pub(crate) fn roused(&self) -> impl Future<Output = ()> + use<> {
        self.liveness.roused()
    }

    /// Whether the agent of `host` answers, if it is connected to this gateway.
    pub(crate) fn rouse(&self, host: Id) -> impl Future<Output = Option<bool>> + use<> {
        let slots = self.connections.hosts.get(&host);
        let answers = slots.and_then(|slots| Some(slots.last()?.liveness.rouse()));
        async move { Some(answers?.await) }
    }
}

impl ConnectionTable {
    pub(crate) fn admit_stranger(
        self: &Arc<Self>,
        from: &Port,
        now: Instant,
    ) -> Option<StrangerSlot> {
        let mut strangers = self.strangers();
        let here = strangers.at.get(from).map_or(0, Vec::len);
        if here >= MAX_STRANGERS_AT_ONE_PORT {
            return None;
        }
        if strangers.count >= MAX_STRANGERS {
            strangers.make_room(here, now)?;
        }
        let (number, taken) = (self.next_slot.fetch_add(1, Relaxed), CancellationToken::new());
        strangers.at.entry(from.clone()).or_default().push((number, now, taken.clone()));
        strangers.count += 1;
        Some(StrangerSlot { connections: self.clone(), from: from.clone(), number, taken })
    }

    fn strangers(&self) -> MutexGuard<'_, Strangers> {
        self.strangers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn slot(self: &Arc<Self>, agent: AgentRun) -> AgentSlot {
        let (number, taken) = (self.next_slot.fetch_add(1, Relaxed), CancellationToken::new());
        self.host_count.fetch_add(1, Relaxed);
        let mut slots = self.hosts.entry(agent.host).or_default();
        let (liveness, expected) = (Arc::<Liveness>::default(), Arc::<Expected>::default());
        slots.push(ConnectedAgent {
            number,
            agent: agent.clone(),
            taken: taken.clone(),
            liveness: liveness.clone(),
            expected: expected.clone(),
        });
        if slots.len() > MAX_PER_HOST {
            slots.remove(0).taken.cancel();
        }
        AgentSlot { connections: self.clone(), agent, number, taken, liveness, expected }
    }

    pub(crate) fn evict(&self, must_go: impl Fn(&AgentRun) -> bool) {
        for slots in &self.hosts {
            slots.iter().filter(|slot| must_go(&slot.agent)).for_each(|slot| slot.taken.cancel());
        }
    }

    /// If the host's agent is connected here, and wants to hear of tickets.
    pub(crate) fn expecting(&self, host: &Id) -> Option<Arc<Expected>> {
        Some(self.hosts.get(host)?.last()?.expected.clone()).filter(|it| it.is_wanted())
    }

    pub(crate) fn hosts(&self) -> usize {
        self.hosts.len()
    }

    /// Idle agents send no more than 700 pings a second between them, up to 7,000 agents.
    pub(crate) fn heartbeat(&self) -> Span {
        let millis = (self.host_count.load(Relaxed) * 3 / 2).clamp(1000, 10_000);
        Span::from_millis(millis as i64)
    }
}

impl Strangers {
    /// The port that holds the most gives a place up, to a newcomer from one that holds `here`.
    /// Among equals only one whose greeting is overdue goes, or a fleet that reconnects at once would push itself out.
    fn make_room(&mut self, here: usize, now: Instant) -> Option<()> {
        let (port, slots) =
            self.at.iter().max_by_key(|(_, slots)| (slots.len(), now - slots[0].1))?;
        let (port, (number, since, _)) = (port.clone(), slots[0].clone());
        let must_go = slots.len() > here + 1 || now - since > GREETING_OVERDUE;
        must_go.then(|| self.remove(&port, number))?.map(|taken| taken.cancel())
    }

    fn remove(&mut self, port: &Port, number: u64) -> Option<CancellationToken> {
        let slots = self.at.get_mut(port)?;
        let (.., taken) = slots.remove(slots.iter().position(|slot| slot.0 == number)?);
        if slots.is_empty() {
            self.at.remove(port);
        }
        self.count -= 1;
        Some(taken)
    }
}

impl Drop for StrangerSlot {
    fn drop(&mut self) {
        self.connections.strangers().remove(&self.from, self.number);
    }
}

impl Drop for AgentSlot {
    fn drop(&mut self) {
        self.connections.host_count.fetch_sub(1, Relaxed);
        self.connections.hosts.remove_if_mut(&self.agent.host, |_, slots| {
            slots.retain(|slot| slot.number != self.number);
            slots.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_cannot_take_every_place_and_places_are_given_back() {
        let connections = Arc::new(ConnectionTable::default());
        let (noisy, quiet) = ("192.0.2.1".parse().unwrap(), "192.0.2.2".parse().unwrap());
        let slots: Vec<_> =
            (0..5000).filter_map(|_| connections.admit_stranger(&noisy, Instant::now())).collect();
        assert_eq!(slots.len(), MAX_STRANGERS_AT_ONE_PORT);
        assert!(connections.admit_stranger(&quiet, Instant::now()).is_some());
        drop(slots);
        assert!(connections.strangers().at.is_empty());
        assert_eq!(connections.strangers().count, 0);
    }

    #[test]
    fn a_full_house_makes_room_from_the_greediest_port_or_a_loiterer() {
        let (now, newcomer) = (Instant::now(), "192.0.2.1".parse().unwrap());
        for (ports, must_wait) in [(16, false), (1024, false), (MAX_STRANGERS, true)] {
            let connections = Arc::new(ConnectionTable::default());
            let port = |n| Port::from(std::net::IpAddr::V4(((n % ports) as u32).into()));
            let enter = |n| connections.admit_stranger(&port(n), now).unwrap();
            let slots: Vec<_> = (0..MAX_STRANGERS).map(enter).collect();
            let at_once = connections.admit_stranger(&newcomer, now);
            assert_eq!(at_once.is_none(), must_wait);
            assert!(
                at_once
                    .or_else(|| connections.admit_stranger(&newcomer, now + 2 * GREETING_OVERDUE))
                    .is_some()
            );
            assert_eq!(slots.iter().filter(|slot| slot.taken.is_cancelled()).count(), 1);
        }
    }

    #[test]
    fn a_hosts_newest_connections_push_out_its_oldest() {
        let (connections, host) = (Arc::new(ConnectionTable::default()), Id::random());
        let agent = AgentRun { name: "db1".parse().unwrap(), host, run: host };
        let slots: Vec<_> = (0..6).map(|_| connections.slot(agent.clone())).collect();
        let taken: Vec<_> = slots.iter().map(|slot| slot.taken.is_cancelled()).collect();
        assert_eq!(taken, [true, true, false, false, false, false]);
        drop(slots);
        assert!(connections.hosts.is_empty());
    }
}

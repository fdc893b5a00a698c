//! Sends away agents whose host is revoked, or that another run has displaced.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use avouch_policy::{Directory, decision};
use avouch_protocol::Refusal;

use crate::{
    gateway::Gateway,
    serve::agents::{
        connection_table::{AgentRun, AgentSlot},
        shared::Shared,
    },
};

/// A round is followed by a rest this many times as long.
const REST: u32 = 20;
const LONGEST_REST: Duration = Duration::from_millis(500);

/// One task looks at every agent. Were each connection to watch the directory, a fleet that starts
/// together would wake all of itself for each greeting.
pub(crate) async fn keep_watch(shared: Arc<Shared>) {
    let (gateway, mut changes) = (&shared.gateway, shared.gateway.store.watch_directory());
    let mut judged = None;
    while changes.changed().await.is_ok() {
        // Each first login changes the directory, but none of its hosts.
        let (hosts, is_full) = (changes.borrow().hosts.clone(), gateway.store.is_full());
        if judged.as_ref().is_some_and(|known| hosts.ptr_eq(known)) {
            continue;
        }
        // On a full disk a displaced run is spared, so it must be looked at again.
        judged = (!is_full).then_some(hosts);
        let start = Instant::now();
        // An agent is judged by a directory that is no older than its greeting.
        shared.connections.evict(|agent| reason(gateway, &changes.borrow(), agent).is_some());
        tokio::time::sleep(LONGEST_REST.min(REST * start.elapsed())).await;
    }
}

/// Completes when the agent in this slot must go.
pub(crate) fn of(gateway: Arc<Gateway>, slot: &AgentSlot) -> impl Future<Output = Refusal> + use<> {
    let (agent, taken) = (slot.agent.clone(), slot.taken.clone());
    async move {
        let reason = || reason(&gateway, &gateway.store.directory(), &agent);
        if reason().is_none() {
            taken.cancelled().await;
        }
        reason().unwrap_or(Refusal::Unavailable)
    }
}

/// A run that another has displaced is only told to go: see `calls::hello`. On a full disk no new
/// run can be recorded.
fn reason(gateway: &Gateway, directory: &Directory, agent: &AgentRun) -> Option<Refusal> {
    match decision::current_host(directory, &agent.name, agent.host) {
        Ok(host) => (host.instance != Some(agent.run) && !gateway.store.is_full())
            .then_some(Refusal::Unavailable),
        Err(refusal) => Some(refusal),
    }
}

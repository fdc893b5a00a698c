//! Finds out whether an agent is alive, sooner than its silence would show.
//!
//! A gateway sends no requests. But it can answer the watch that it holds, and a live agent then
//! sends the next one at once.

use std::time::Duration;

use tokio::{sync::watch, time::timeout};

/// Longer than a round trip to the other side of the world.
const DEADLINE: Duration = Duration::from_millis(1000);

#[derive(Default)]
pub(crate) struct Liveness {
    requests: watch::Sender<()>,
    rousings: watch::Sender<()>,
}

impl Liveness {
    pub(crate) fn note_request(&self) {
        self.requests.send_replace(());
    }

    pub(crate) fn roused(&self) -> impl Future<Output = ()> + use<> {
        let mut rousings = self.rousings.subscribe();
        async move { drop(rousings.changed().await) }
    }

    /// Whether the agent sends anything in time.
    pub(crate) fn rouse(&self) -> impl Future<Output = bool> + use<> {
        let mut requests = self.requests.subscribe();
        self.rousings.send_replace(());
        async move { timeout(DEADLINE, requests.changed()).await.is_ok_and(|it| it.is_ok()) }
    }
}

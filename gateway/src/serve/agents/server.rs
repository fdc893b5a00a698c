//! The port on which agents connect.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use avouch_protocol::{
    Refusal, Secret,
    transport::{self, Channel, Incoming, Listener},
};
use avouch_store::{Event, Kind};
use tokio::{
    task::JoinSet,
    time::{interval, sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    gateway::Gateway,
    serve::agents::{
        certificate::Certificate,
        connection::{self, CLOSING_TIME},
        connection_table::StrangerSlot,
        eviction,
        shared::Shared,
    },
};

const HANDSHAKE: Duration = Duration::from_secs(5);

pub(crate) struct Server {
    shared: Arc<Shared>,
    listener: Listener,
    certificate: Certificate,
}

impl Server {
    /// Once `draining` is cancelled, agents are sent elsewhere and the server ends.
    pub(crate) fn bind(gateway: Arc<Gateway>, draining: CancellationToken) -> anyhow::Result<Self> {
        let certificate = Certificate::issue(&gateway)?;
        let secret = listener_secret(&gateway);
        let bind = |address: SocketAddr| Listener::bind_again(address, certificate.tls(), &secret);
        let port = gateway.member.port;
        let listener = match gateway.settings.listen {
            Some(address) => bind(address).with_context(|| format!("cannot listen on {address}")),
            // The second is for a machine without IPv6.
            None => (bind((Ipv6Addr::UNSPECIFIED, port).into()))
                .or_else(|_| bind((Ipv4Addr::UNSPECIFIED, port).into()))
                .with_context(|| format!("cannot listen on port {port}")),
        }?;
        let shared = Arc::new(Shared { gateway, connections: Arc::default(), draining });
        Ok(Self { shared, listener, certificate })
    }

    pub(crate) fn address(&self) -> io::Result<SocketAddr> {
        self.listener.address()
    }

    pub(crate) async fn run(mut self) {
        let connections = TaskTracker::new();
        let mut chores = JoinSet::new();
        chores.spawn(eviction::keep_watch(self.shared.clone()));
        let mut changes = self.shared.gateway.store.watch_directory();
        let mut ticks = interval(Duration::from_millis(500));
        loop {
            tokio::select! {
                biased;
                () = self.shared.draining.cancelled() => break,
                _ = changes.changed() => self.renew_certificate(),
                _ = ticks.tick() => {
                    self.shared.gateway.metrics.set_connections(self.shared.connections.hosts());
                    self.renew_certificate();
                }
                incoming = self.listener.accept() => match incoming {
                    Ok(incoming) => drop(connections.spawn(serve(self.shared.clone(), incoming))),
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a connection");
                        sleep(Duration::from_secs(1)).await;
                    }
                },
            }
        }
        let closed = self.listener.stop();
        connections.close();
        let _ = timeout(CLOSING_TIME, connections.wait()).await;
        let _ = timeout(Duration::from_millis(200), closed).await;
    }

    fn renew_certificate(&mut self) {
        if self.certificate.is_due(&self.shared.gateway) {
            let renewed = Certificate::issue(&self.shared.gateway).and_then(|certificate| {
                self.listener.set_tls(certificate.tls())?;
                Ok(certificate)
            });
            match renewed {
                Ok(certificate) => self.certificate = certificate,
                Err(error) => tracing::error!("cannot renew the gateway's certificate: {error:#}"),
            }
        }
    }
}

/// The same after a restart, and no other gateway's.
pub(crate) fn listener_secret(gateway: &Gateway) -> Secret {
    let label = format!("avouch listener 1\n{}", gateway.member.name);
    gateway.store.directory().master().derive(&label)
}

/// An idle agent costs as much memory as this future is large, so what is over soon is boxed.
async fn serve(shared: Arc<Shared>, incoming: Incoming) {
    let from = incoming.from.ip();
    if let Some((channel, slot)) = Box::pin(admit(&shared, incoming)).await {
        let taken = slot.taken.clone();
        let served = Box::pin(connection::serve(shared, channel, from, slot));
        taken.run_until_cancelled(served).await;
    }
}

async fn admit(shared: &Shared, incoming: Incoming) -> Option<(Channel, StrangerSlot)> {
    let from = incoming.from.ip();
    let Some(slot) = shared.connections.admit_stranger(&from.into(), Instant::now()) else {
        incoming.turn_away().await;
        return None;
    };
    let handshake = slot.taken.run_until_cancelled(timeout(HANDSHAKE, incoming.handshake()));
    match shared.draining.run_until_cancelled(handshake).await.flatten() {
        Some(Ok(Ok(channel))) => return Some((channel, slot)),
        Some(Ok(Err(error))) if transport::is_certificate_error(&error) => {
            let refused = Event::of(Kind::Refused).because(Refusal::UntrustedCertificate);
            shared.gateway.refusal_counter.count(Event { port: Some(from.into()), ..refused });
        }
        _ => tracing::debug!(%from, "a handshake did not finish"),
    }
    None
}

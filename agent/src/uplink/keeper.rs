//! Keeps the uplink connected: to a gateway that answers, over QUIC if it can, and with the
//! newest certificate.

use std::{sync::Arc, time::Duration};

use avouch_protocol::{
    Digest, Id, Refusal, Timestamp,
    transport::{self, Anchor, ClientTls, Transport},
};
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout};

use super::dial::Greeter;
use super::{Backoff, ConnectError, Connection, Link, Uplink, jittered};
use crate::state::Snapshot;

/// A connection that ends sooner counts as a failure to connect, so that flapping backs off.
const SETTLED: Duration = Duration::from_secs(2);

/// The first and the longest wait between tries for a better connection.
const IMPROVE_AFTER: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(60));

/// A connection, and when the certificate that it showed was issued.
struct CurrentConnection {
    connection: Arc<Connection>,
    issued: Timestamp,
}

impl Uplink {
    pub(crate) async fn keep_connected(&self) {
        let (mut backoff, mut failed) = (Backoff::default(), None);
        loop {
            let kept = self.establish(&mut backoff, failed.as_deref()).await;
            let start = Instant::now();
            let (gateway, reason) = self.hold(kept).await;
            tracing::info!(gateway, reason = reason.code(), "lost the gateway");
            failed = Some(gateway);

            let failure = ConnectError::from(reason);
            self.link.send_replace(Link::Down { since: Instant::now(), failure: None });
            self.note(&failure);
            match start.elapsed() < SETTLED || failure.is_about_us() {
                true => self.rest(backoff.after(&failure)).await,
                false => drop(backoff.reset()),
            }
        }
    }

    /// Rounds of dialling overlap, so that a caller need not wait for a hopeless one to end.
    async fn establish(&self, backoff: &mut Backoff, failed: Option<&str>) -> CurrentConnection {
        let mut rounds = FuturesUnordered::from_iter([self.dial(failed)]);
        let (mut wait, mut issued) = (Duration::MAX, self.issued());
        loop {
            tokio::select! {
                Some(round) = rounds.next() => match round {
                    Ok(kept) => return kept,
                    Err(failure) => {
                        self.note(&failure);
                        wait = backoff.after(&failure);
                        continue;
                    }
                },
                () = self.rest(wait) => {}
                () = self.renewed_since(issued) => issued = self.issued(),
            }
            wait = Duration::MAX;
            rounds.push(self.dial(failed));
        }
    }

    /// Uses a connection, and any better one, until it is spent. Gives its gateway and the reason.
    async fn hold(&self, mut kept: CurrentConnection) -> (String, Refusal) {
        loop {
            let Connection { gateway, transport, .. } = &*kept.connection;
            tracing::info!(gateway, transport = transport.name(), "connected");
            self.rejected.send_replace(None);
            self.link.send_replace(Link::Up(kept.connection.clone()));
            kept = tokio::select! {
                better = self.improve_on(&kept) => better,
                reason = kept.connection.spent() => {
                    self.set_clock_offset(kept.connection.clock_offset());
                    return (gateway.clone(), reason);
                }
            };
        }
    }

    /// The old connection serves until the new one is welcomed, so no login falls between them.
    async fn improve_on(&self, kept: &CurrentConnection) -> CurrentConnection {
        let mut wait = IMPROVE_AFTER.0;
        loop {
            let on_tcp = kept.connection.transport == Transport::Tcp;
            let patience = if on_tcp { jittered(wait) } else { Duration::MAX };
            let tried = match timeout(patience, self.renewed_since(kept.issued)).await {
                Ok(()) => self.dial(None).await,
                Err(_) => self.dial_by_quic(&kept.connection.gateway).await,
            };
            match tried {
                Ok(better) => return better,
                Err(_) if self.issued() != kept.issued => sleep(jittered(wait)).await,
                Err(_) => {}
            }
            wait = IMPROVE_AFTER.1.min(2 * wait);
        }
    }

    async fn dial(&self, failed: Option<&str>) -> Result<CurrentConnection, ConnectError> {
        let known = self.state.known();
        let (tls, issued) = (mutual_tls(&known)?, known.identity.credentials.issued);
        let gateways = gateways_in_order(&known, &self.instance, failed);
        let dialled = self
            .dialler
            .dial(&gateways, &tls, Some(Greeter { instance: self.instance, known: &known }))
            .await;
        if matches!(dialled, Err(ConnectError::Rejected)) {
            self.rejected.send_replace(Some(issued));
        }
        Ok(CurrentConnection { connection: dialled?, issued })
    }

    async fn dial_by_quic(&self, gateway: &str) -> Result<CurrentConnection, ConnectError> {
        let known = self.state.known();
        let (tls, issued) = (mutual_tls(&known)?, known.identity.credentials.issued);
        let connection = self
            .dialler
            .dial_by_quic(gateway, &tls, Greeter { instance: self.instance, known: &known })
            .await?;
        Ok(CurrentConnection { connection, issued })
    }

    /// A connection that shows no certificate, and so is good for renewing alone.
    pub(crate) async fn dial_anonymously(&self) -> Result<Arc<Connection>, ConnectError> {
        let known = self.state.known();
        let tls = ClientTls::new(Anchor::Fleet(known.trust()), None).map_err(unusable)?;
        self.dialler.dial(&gateways_in_order(&known, &self.instance, None), &tls, None).await
    }

    fn issued(&self) -> Timestamp {
        self.state.known().identity.credentials.issued
    }

    async fn renewed_since(&self, issued: Timestamp) {
        let mut changes = self.state.changes();
        let _ = changes.wait_for(|known| known.identity.credentials.issued != issued).await;
    }

    /// Records why the link is down, and logs it once.
    fn note(&self, new: &ConnectError) {
        self.link.send_modify(|link| {
            if let Link::Down { failure, .. } = link
                && failure.replace(new.clone()).as_ref() != Some(new)
            {
                tracing::warn!("{new}");
            }
        });
    }
}

fn mutual_tls(known: &Snapshot) -> Result<ClientTls, ConnectError> {
    let (chain, key) = (&known.identity.credentials.chain, &known.identity.key);
    let identity = transport::Identity { chain, key };
    ClientTls::new(Anchor::Fleet(known.trust()), Some(identity)).map_err(unusable)
}

fn unusable(error: impl std::fmt::Display) -> ConnectError {
    ConnectError::Unreachable(format!("the stored certificates are unusable: {error}"))
}

/// Each run of an agent has an order of its own, so that a fleet spreads over its gateways. One
/// that only the invitation named may be gone by now, and one that has just failed comes last.
fn gateways_in_order(known: &Snapshot, instance: &Id, failed: Option<&str>) -> Vec<String> {
    let current = &known.fleet().gateways;
    let mut gateways = [&current[..], &known.identity.gateways].concat();
    gateways.sort_by_cached_key(|gateway| {
        let draw = Digest::of(&[&instance.0, gateway.as_bytes()]);
        (Some(gateway.as_str()) == failed, !current.contains(gateway), draw)
    });
    gateways.dedup();
    gateways
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use avouch_protocol::view::{FleetView, HostView};

    use super::*;
    use crate::state::tests::viewing;

    #[test]
    fn agents_spread_over_the_gateways_and_try_a_failed_one_last() {
        let gateways = ["a:1", "b:1", "c:1"].map(String::from).into();
        let known = viewing(&FleetView { gateways, ..FleetView::default() }, &HostView::default());
        let order =
            |run| gateways_in_order(&known, &avouch_protocol::Fixed([run; 16]), Some("b:1"));
        let orders: BTreeSet<_> = (0..20).map(|run| order(run).join(" ")).collect();
        assert_eq!(Vec::from_iter(orders), ["a:1 c:1 b:1", "c:1 a:1 b:1"]);
    }
}

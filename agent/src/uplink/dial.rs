//! Finding a gateway that answers.

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    sync::Arc,
    time::Duration,
};

use avouch_protocol::{
    Id, Refusal, Timestamp,
    transport::{self, ClientTls, Transport, is_certificate_error},
    wire::{Hello, Request, TIME_TO_GIVE_BACK, VERSION},
};
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{
    ConnectError, Connection,
    connection::{SharedMark, VIEWS},
};
use crate::{lookups::Lookups, state::Snapshot};

/// QUIC's head start on TCP.
const TCP_AFTER: Duration = Duration::from_millis(300);

/// Each gateway's head start on the next, and each address's on the next of its gateway.
const STAGGER: Duration = Duration::from_millis(200);

/// For a look-up, and for a handshake with its hello.
const STEP_DEADLINE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Dialler {
    /// Each connection shows it in its greeting, and keeps it up to date.
    pub(super) mark: SharedMark,
    names: Lookups<String, Result<Vec<SocketAddr>, String>>,
}

/// One way to one gateway. `greeter` is absent when no certificate is shown and no hello sent.
#[derive(Clone, Copy)]
struct Route<'a> {
    gateway: &'a str,
    tls: &'a ClientTls,
    greeter: Option<Greeter<'a>>,
    mark: &'a SharedMark,
}

/// One run of an enrolled host's agent, and what it holds.
#[derive(Clone, Copy)]
pub(crate) struct Greeter<'a> {
    pub(crate) instance: Id,
    pub(crate) known: &'a Snapshot,
}

type Dialled = Result<Arc<Connection>, ConnectError>;

impl Dialler {
    /// The first connection to be welcomed. Earlier gateways, and QUIC, have a head start.
    pub(crate) async fn dial(
        &self,
        gateways: &[String],
        tls: &ClientTls,
        greeter: Option<Greeter<'_>>,
    ) -> Dialled {
        let transports = &[Transport::Quic, Transport::Tcp];
        let each = gateways.iter().map(|gateway| Route { gateway, tls, greeter, mark: &self.mark });
        race(STAGGER, each.map(|route| self.dial_gateway(route, transports)).collect()).await
    }

    pub(super) async fn dial_by_quic(
        &self,
        gateway: &str,
        tls: &ClientTls,
        greeter: Greeter<'_>,
    ) -> Dialled {
        self.dial_gateway(
            Route { gateway, tls, greeter: Some(greeter), mark: &self.mark },
            &[Transport::Quic],
        )
        .await
    }

    async fn dial_gateway(&self, route: Route<'_>, transports: &[Transport]) -> Dialled {
        let addresses = self.resolve(route.gateway).await.map_err(|why| route.unreachable(why))?;
        let by_each_transport =
            |to| race(TCP_AFTER, transports.iter().map(|by| route.connect(to, *by)).collect());
        race(STAGGER, addresses.into_iter().map(by_each_transport).collect()).await
    }

    async fn resolve(&self, gateway: &str) -> Result<Vec<SocketAddr>, String> {
        let look = |name: &String| {
            name.to_socket_addrs().map(Iterator::collect).map_err(|error| error.to_string())
        };
        let found = self.names.run(gateway.to_owned(), STEP_DEADLINE, look).await;
        found.unwrap_or_else(|| Err("no answer from the name server".into()))
    }
}

impl Route<'_> {
    async fn connect(self, to: SocketAddr, by: Transport) -> Dialled {
        let deadline = Instant::now() + STEP_DEADLINE;
        let too_slow = |_| self.unreachable("timed out");
        let connected = timeout_at(deadline, transport::connect(to, by, self.tls)).await;
        let channel = connected.map_err(too_slow)?.map_err(|error| self.explain(&error))?;
        let connection = Arc::new(Connection::new(self.gateway, channel, self.mark.clone()));
        let Some(Greeter { instance, known }) = self.greeter else { return Ok(connection) };
        let software = concat!("avouch ", env!("CARGO_PKG_VERSION")).into();
        let (latest, of_views) = (crate::lock(self.mark).clone(), known.marks());
        let marks = [latest, of_views.fleet, of_views.host].into_iter().flatten().collect();
        let hello = Hello { version: VERSION, software, instance, now: Timestamp::now(), marks };
        let answer = timeout_at(deadline, connection.call(Request::Hello(hello.clone()))).await;
        let rest = connection.finish_greeting(answer.map_err(too_slow)?, &hello, known);
        match timeout(VIEWS * TIME_TO_GIVE_BACK, rest).await.map_err(too_slow)? {
            Ok(()) => Ok(connection),
            // In TLS 1.3 the client's handshake is over before the server judges its certificate.
            Err(Refusal::Unavailable) if connection.hung_up_unanswered() => {
                Err(ConnectError::Rejected)
            }
            Err(Refusal::UntrustedCertificate) => Err(ConnectError::Rejected),
            Err(Refusal::Unavailable) => Err(self.unreachable("it is not serving")),
            Err(refusal) => Err(ConnectError::Refused(refusal)),
        }
    }

    fn explain(self, error: &io::Error) -> ConnectError {
        match is_certificate_error(error) {
            true => ConnectError::Refused(Refusal::UntrustedGateway),
            false if transport::is_turned_away(error) => {
                ConnectError::Busy(format!("{} has too many new connections", self.gateway))
            }
            false => self.unreachable(error),
        }
    }

    fn unreachable(self, why: impl std::fmt::Display) -> ConnectError {
        ConnectError::Unreachable(format!("{}: {why}", self.gateway))
    }
}

/// Starts the attempts `gap` apart, or sooner when all before have failed (RFC 8305, section 5).
async fn race<T>(
    gap: Duration,
    attempts: Vec<impl Future<Output = Result<T, ConnectError>>>,
) -> Result<T, ConnectError> {
    let (mut waiting, mut running) = (attempts.into_iter(), FuturesUnordered::new());
    let mut worst: Option<ConnectError> = None;
    loop {
        running.extend(waiting.next());
        tokio::select! {
            ended = running.next() => match ended {
                Some(Ok(winner)) => return Ok(winner),
                Some(Err(failure)) if failure.is_about_us() => return Err(failure),
                Some(Err(failure)) => {
                    worst = worst.filter(|worst| worst.weight() >= failure.weight()).or(Some(failure));
                }
                None => return Err(worst.unwrap_or(Refusal::Unavailable.into())),
            },
            () = sleep(gap), if waiting.len() > 0 => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    async fn after(millis: u64, result: Result<u8, ConnectError>) -> Result<u8, ConnectError> {
        sleep(Duration::from_millis(millis)).await;
        result
    }

    fn silence() -> Result<u8, ConnectError> {
        Err(ConnectError::Unreachable("timed out".into()))
    }

    #[tokio::test(start_paused = true)]
    async fn the_next_attempt_waits_for_a_silent_one_but_not_for_a_failed_one() {
        for (first, expected) in [(3000, 310), (5, 15)] {
            let start = Instant::now();
            let attempts = vec![after(first, silence()), after(10, Ok(2))];
            assert_eq!(race(TCP_AFTER, attempts).await, Ok(2));
            assert_eq!(start.elapsed().as_millis(), expected);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_most_telling_failure_is_the_one_reported() {
        let attempts =
            [silence(), Err(ConnectError::Rejected), silence()].map(|each| after(1, each));
        assert_eq!(race(STAGGER, attempts.into()).await, Err(ConnectError::Rejected));
    }
}

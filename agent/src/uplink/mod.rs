//! The one kept connection to a gateway, and requests that outlive it.

pub(crate) mod connection;
mod dial;
mod errors;
mod keeper;
#[cfg(test)]
pub(crate) mod tests;

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use avouch_protocol::{
    Id, Refusal, Span, Timestamp,
    assertion::{Ask, Assertion},
    wire::{Credentials, Mark, Reply, Request},
};
use avouch_telemetry::Step;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout, timeout_at},
};

pub(crate) use self::{
    connection::Connection,
    dial::Dialler,
    errors::{Backoff, ConnectError, jittered},
};
use crate::{lock, state::State};

/// A forwarded login must have failed within 3 s, and ssh needs a little of that.
const DEADLINE: Duration = Duration::from_millis(2800);

/// While a caller waits, a new round of dialling starts this often.
const REDIAL: Duration = Duration::from_millis(250);

/// How long a request waits for a gateway that is already known to be away.
#[derive(Clone, Copy)]
pub(crate) enum GatewayNeed {
    /// It fails without one, so there is time for a handshake on a slow line.
    Gateway,
    /// The host can do without, and a local login is waiting.
    Optional,
}

pub(crate) struct Uplink {
    state: Arc<State>,
    /// Tells this run of the agent from a clone's.
    instance: Id,
    dialler: Dialler,
    link: watch::Sender<Link>,
    /// A caller is waiting, so the back-off should be cut short.
    wanted: Notify,
    /// The last one known, for when there is no connection.
    clock_offset: Mutex<Span>,
    /// When the certificate that gateways hang up on was issued.
    rejected: watch::Sender<Option<Timestamp>>,
}

enum Link {
    Up(Arc<Connection>),
    Down { since: Instant, failure: Option<ConnectError> },
}

impl Link {
    fn usable(&self) -> Option<Arc<Connection>> {
        match self {
            Self::Up(connection) if connection.is_usable() => Some(connection.clone()),
            _ => None,
        }
    }
}

impl Uplink {
    pub(crate) fn new(state: Arc<State>) -> Self {
        Self {
            state,
            instance: Id::random(),
            dialler: Dialler::default(),
            link: watch::Sender::new(Link::Down { since: Instant::now(), failure: None }),
            wanted: Notify::new(),
            clock_offset: Mutex::default(),
            rejected: watch::Sender::new(None),
        }
    }

    /// Asks whichever gateway answers in time. If none does, the reply is `Unavailable`.
    pub(crate) async fn ask(&self, need: GatewayNeed, request: Request) -> Reply {
        self.ask_with(need, |_, _| request.clone()).await
    }

    /// Asks one gateway, once, and waits for as long as it takes.
    pub(crate) async fn ask_once(&self, request: Request) -> Reply {
        match self.summon(GatewayNeed::Gateway, Instant::now()).await {
            Ok(connection) => connection.call(request).await,
            Err(refusal) => refusal.into(),
        }
    }

    /// Signs and sends an assertion. An assertion holds for one connection, so `ask` is called
    /// again for each gateway that is tried.
    pub(crate) async fn vouch(&self, mut ask: impl FnMut() -> Ask) -> Reply {
        let (identity, step, mut ssh_key) = (self.state.known().identity, Step::first("ask"), None);
        let reply = self
            .ask_with(GatewayNeed::Gateway, |connection, sequence| {
                let (binding, origin) = (connection.binding, identity.credentials.name.clone());
                let assertion = Assertion {
                    binding,
                    sequence,
                    origin,
                    ask: ask(),
                    time: Some(Timestamp::now()),
                };
                ssh_key = assertion.ask.ssh.as_ref().map(|ssh| ssh.key);
                Request::Vouch { assertion: assertion.sign(&identity.key) }
            })
            .await;
        step.end(reply.ticket(ssh_key), reply.refusal());
        reply
    }

    async fn ask_with(
        &self,
        need: GatewayNeed,
        mut request: impl FnMut(&Connection, u64) -> Request,
    ) -> Reply {
        let start = Instant::now();
        let asking = async {
            loop {
                let connection = match self.summon(need, start).await {
                    Ok(connection) => connection,
                    Err(refusal) => return refusal.into(),
                };
                match connection.call_numbered(|number| request(&connection, number)).await {
                    Reply::Refused { reason: Refusal::Unavailable } => {}
                    reply => return reply,
                }
            }
        };
        timeout_at(start + DEADLINE, asking).await.unwrap_or(Refusal::Unavailable.into())
    }

    /// A connection for a caller who has been waiting since `start`.
    async fn summon(&self, need: GatewayNeed, start: Instant) -> Result<Arc<Connection>, Refusal> {
        let patience = match need {
            GatewayNeed::Gateway => 4 * REDIAL,
            GatewayNeed::Optional => REDIAL,
        };
        loop {
            if let Some(connection) = self.current() {
                return Ok(connection);
            }
            if let Link::Down { since, failure } = &*self.link.borrow() {
                let barred = failure.as_ref().filter(|failure| failure.is_about_us());
                if barred.is_some() || (since.elapsed() >= DEADLINE && start.elapsed() >= patience)
                {
                    return Err(barred
                        .and_then(ConnectError::refusal)
                        .unwrap_or(Refusal::Unavailable));
                }
            }
            self.wanted.notify_one();
            let _ = timeout(REDIAL, self.connected()).await;
        }
    }

    pub(crate) fn current(&self) -> Option<Arc<Connection>> {
        self.link.borrow().usable()
    }

    /// Waits for a connection, without hurrying it.
    pub(crate) async fn connected(&self) -> Arc<Connection> {
        until(&self.link, Link::usable).await
    }

    /// Waits until `old` is no longer the connection in use.
    pub(crate) async fn replaces(&self, old: &Arc<Connection>) {
        let is_old = |link: &Link| matches!(link, Link::Up(now) if Arc::ptr_eq(now, old));
        until(&self.link, |link| (!is_old(link)).then_some(())).await;
    }

    /// Waits until a gateway has turned these credentials down.
    pub(crate) async fn rejects(&self, credentials: &Credentials) {
        until(&self.rejected, |issued| issued.filter(|it| *it == credentials.issued)).await;
    }

    pub(crate) fn failure(&self) -> Option<ConnectError> {
        match &*self.link.borrow() {
            Link::Up(_) => None,
            Link::Down { failure, .. } => failure.clone(),
        }
    }

    /// How far this host's clock is ahead of the gateway's.
    pub(crate) fn clock_offset(&self) -> Span {
        self.current().map_or_else(|| *lock(&self.clock_offset), |it| it.clock_offset())
    }

    pub(crate) fn set_clock_offset(&self, offset: Span) {
        *lock(&self.clock_offset) = offset;
    }

    /// The time by the gateway's clock, as far as that is known.
    pub(crate) fn now(&self) -> Timestamp {
        Timestamp::now() - self.clock_offset()
    }

    /// The latest that a gateway has given.
    pub(crate) fn mark(&self) -> Option<Mark> {
        lock(&self.dialler.mark).clone()
    }

    pub(crate) fn set_mark(&self, mark: Option<Mark>) {
        *lock(&self.dialler.mark) = mark;
    }

    pub(crate) fn close(&self) {
        self.link.send_replace(Link::Down { since: Instant::now(), failure: None });
    }

    /// Waits out `wait`, or less if a caller needs the gateway.
    async fn rest(&self, wait: Duration) {
        let hurried = async {
            sleep(REDIAL).await;
            self.wanted.notified().await;
        };
        let _ = timeout(wait, hurried).await;
    }
}

/// The first thing that `probe` finds in the watched value.
async fn until<T, U>(watched: &watch::Sender<T>, probe: impl Fn(&T) -> Option<U>) -> U {
    let mut receiver = watched.subscribe();
    loop {
        if let Some(found) = probe(&receiver.borrow_and_update()) {
            return found;
        }
        receiver.changed().await.expect("the sender is borrowed, so it is not dropped");
    }
}

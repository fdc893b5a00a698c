//! What a listener's connections share: the socket, and the table that says whose a datagram is.

use std::{
    collections::HashMap,
    io,
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use quinn::udp::RecvMeta;
use quinn_proto::{
    Connection, ConnectionError, ConnectionEvent, ConnectionHandle, ConnectionIdGenerator,
    DatagramEvent, EcnCodepoint, EndpointConfig, EndpointEvent, Incoming,
    RandomConnectionIdGenerator, ServerConfig,
};
use ring::hmac;
use tokio::sync::Notify;

use super::{
    common::{lock, now},
    socket::Socket,
};
use crate::Secret;

/// Past this many unread datagrams, a connection loses the next, as with a socket of its own.
const MOST_UNREAD: usize = 1024;

pub(super) struct Endpoint {
    pub(super) socket: Socket,
    /// A connection may take this while it holds its own lock, but not the other way round.
    table: Mutex<Table>,
    is_closing: AtomicBool,
    one_left: Notify,
}

struct Table {
    quic: quinn_proto::Endpoint,
    is_listening: bool,
    inboxes: HashMap<ConnectionHandle, Arc<Inbox>>,
}

/// Datagrams that wait for their connection's task.
#[derive(Default)]
pub(super) struct Inbox {
    unread: Mutex<Vec<ConnectionEvent>>,
    pub(super) has_work: Notify,
}

/// A connection's entry in the table, given up when dropped.
pub(super) struct Entry {
    pub(super) endpoint: Arc<Endpoint>,
    pub(super) inbox: Arc<Inbox>,
    handle: ConnectionHandle,
}

impl Endpoint {
    pub(super) fn bind(
        address: SocketAddr,
        config: ServerConfig,
        secret: &Secret,
    ) -> io::Result<Self> {
        let reset_key = Arc::new(hmac::Key::new(hmac::HMAC_SHA256, secret.expose()));
        let (socket, mut own) = (Socket::bind(address)?, EndpointConfig::new(reset_key));
        // After a restart a whole fleet needs a reset. Each is smaller than the packet that it
        // answers, and costs less than the retry that anyone can ask for.
        own.cid_generator(connection_ids).min_reset_interval(Duration::ZERO);
        let may_probe = !socket.may_fragment();
        let quic = quinn_proto::Endpoint::new(own.into(), Some(config.into()), may_probe, None);
        let table = Mutex::new(Table { quic, is_listening: true, inboxes: HashMap::new() });
        Ok(Self { socket, table, is_closing: false.into(), one_left: Notify::new() })
    }

    pub(super) fn set_config(&self, config: ServerConfig) {
        lock(&self.table).quic.set_server_config(Some(config.into()));
    }

    /// Gives back a newcomer, if its address is known not to be forged.
    pub(super) fn deliver(&self, label: &RecvMeta, bytes: &[u8]) -> Option<Incoming> {
        let (mut table, mut reply) = (lock(&self.table), Vec::new());
        let Table { quic, inboxes, .. } = &mut *table;
        let ecn = label.ecn.and_then(|it| EcnCodepoint::from_bits(it as u8));
        let event = quic.handle(now(), label.addr, label.dst_ip, ecn, bytes.into(), &mut reply)?;
        let transmit = match event {
            DatagramEvent::ConnectionEvent(handle, event) => {
                inboxes.get(&handle)?.add(event);
                return None;
            }
            DatagramEvent::NewConnection(new) if new.remote_address_validated() => {
                return Some(new);
            }
            // One more round trip keeps forged addresses out of the audit and the limits.
            DatagramEvent::NewConnection(new) => {
                quic.retry(new, &mut reply).map_err(|it| quic.ignore(it.into_incoming())).ok()?
            }
            DatagramEvent::Response(transmit) => transmit,
        };
        drop(table);
        self.socket.send_or_drop(&transmit, &reply);
        None
    }

    pub(super) fn accept(
        self: &Arc<Self>,
        new: Incoming,
    ) -> Result<(Entry, Connection), ConnectionError> {
        let (mut table, mut reply) = (lock(&self.table), Vec::new());
        if !table.is_listening {
            table.quic.ignore(new);
            return Err(ConnectionError::LocallyClosed);
        }
        let accepted = table.quic.accept(new, now(), &mut reply, None);
        let (handle, connection) = accepted.map_err(|error| {
            error.response.inspect(|it| self.socket.send_or_drop(it, &reply));
            error.cause
        })?;
        let inbox = Arc::<Inbox>::default();
        table.inboxes.insert(handle, inbox.clone());
        Ok((Entry { endpoint: self.clone(), inbox, handle }, connection))
    }

    pub(super) fn refuse(&self, new: Incoming) {
        let mut reply = Vec::new();
        let transmit = lock(&self.table).quic.refuse(new, &mut reply);
        self.socket.send_or_drop(&transmit, &reply);
    }

    pub(super) fn take_no_more(&self) {
        let mut table = lock(&self.table);
        table.is_listening = false;
        table.quic.set_server_config(None);
    }

    pub(super) fn close_all(&self) {
        self.is_closing.store(true, Relaxed);
        lock(&self.table).inboxes.values().for_each(|inbox| inbox.has_work.notify_one());
    }

    pub(super) fn is_closing(&self) -> bool {
        self.is_closing.load(Relaxed)
    }

    pub(super) async fn until_empty(&self) {
        loop {
            let one_left = self.one_left.notified();
            if lock(&self.table).inboxes.is_empty() {
                return;
            }
            one_left.await;
        }
    }
}

/// quinn's usual IDs have 24 random bits, and it gives one out with a retry unchecked. Among 50,000
/// agents one newcomer in seventy would get another's, and then hear nothing more.
fn connection_ids() -> Box<dyn ConnectionIdGenerator> {
    Box::new(RandomConnectionIdGenerator::new(8))
}

impl Inbox {
    fn add(&self, event: ConnectionEvent) {
        let mut unread = lock(&self.unread);
        if unread.len() < MOST_UNREAD {
            unread.push(event);
            self.has_work.notify_one();
        }
    }

    /// It leaves no memory behind.
    pub(super) fn take(&self) -> Vec<ConnectionEvent> {
        std::mem::take(&mut lock(&self.unread))
    }
}

impl Entry {
    /// Passes on what a connection asks of the table. Its end is told once, when this is dropped,
    /// because its handle may then go to another.
    pub(super) fn ask(&self, event: EndpointEvent) -> Option<ConnectionEvent> {
        let event = Some(event).filter(|it| !it.is_drained())?;
        lock(&self.endpoint.table).quic.handle_event(self.handle, event)
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let mut table = lock(&self.endpoint.table);
        table.inboxes.remove(&self.handle);
        table.quic.handle_event(self.handle, EndpointEvent::drained());
        self.endpoint.one_left.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn no_two_connections_of_a_large_fleet_get_one_id() {
        let mut ids = connection_ids();
        assert_eq!((0..250_000).map(|_| ids.generate_cid()).collect::<HashSet<_>>().len(), 250_000);
    }
}

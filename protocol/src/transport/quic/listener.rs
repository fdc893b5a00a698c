//! The gateway's side of QUIC.
//!
//! All of the protocol is `quinn-proto`'s. This and its neighbours only carry datagrams and time to
//! it. `quinn` would do that too, but keeps 14 KiB of empty queue for each connection, which is a
//! third of what an idle agent may cost.

use std::{io, net::SocketAddr, sync::Arc};

use quinn::crypto::rustls::QuicServerConfig;
use quinn_proto::Incoming;
use tokio::sync::{Mutex, mpsc};

use super::{
    accepted,
    common::{handshake_error, transport_config},
    endpoint::Endpoint,
    socket::Received,
};
use crate::{
    Secret, frame,
    transport::{channel::Channel, tls::ServerTls},
};

pub(crate) struct Listener {
    endpoint: Arc<Endpoint>,
    /// `max_incoming` bounds them.
    attempts: Mutex<mpsc::UnboundedReceiver<Attempt>>,
}

/// A connection whose handshake has yet to run. Dropping it turns the peer away.
pub(crate) struct Attempt {
    pub(crate) from: SocketAddr,
    endpoint: Arc<Endpoint>,
    new: Option<Box<Incoming>>,
}

impl Listener {
    pub(crate) fn bind(address: SocketAddr, tls: &ServerTls, secret: &Secret) -> io::Result<Self> {
        let endpoint = Arc::new(Endpoint::bind(address, server_config(tls)?, secret)?);
        let (sender, attempts) = mpsc::unbounded_channel();
        tokio::spawn(receive_while_needed(endpoint.clone(), sender));
        Ok(Self { endpoint, attempts: attempts.into() })
    }

    pub(crate) fn set_tls(&self, tls: &ServerTls) -> io::Result<()> {
        server_config(tls).map(|config| self.endpoint.set_config(config))
    }

    /// Cancel-safe.
    pub(crate) async fn accept(&self) -> Option<Attempt> {
        self.attempts.lock().await.recv().await
    }

    /// Takes no more connections. The result closes those that there are.
    pub(crate) fn stop(self) -> impl Future<Output = ()> {
        let Self { endpoint, .. } = self;
        endpoint.take_no_more();
        async move {
            endpoint.close_all();
            endpoint.until_empty().await;
        }
    }
}

fn server_config(tls: &ServerTls) -> io::Result<quinn::ServerConfig> {
    let crypto = QuicServerConfig::try_from(tls.0.clone()).map_err(io::Error::other)?;
    let mut config = quinn::ServerConfig::with_crypto(Arc::new(crypto));
    config.transport_config(transport_config(1, 2 * frame::MAX_REQUEST));
    // Attempts that we have yet to look at. The defaults allow them 200 MiB.
    config.max_incoming(8192).incoming_buffer_size_total(4 << 20);
    Ok(config)
}

/// Connections outlast their listener.
async fn receive_while_needed(endpoint: Arc<Endpoint>, attempts: mpsc::UnboundedSender<Attempt>) {
    let receive = async {
        let mut received = Received::new();
        loop {
            endpoint.socket.receive(&mut received).await;
            for new in received.datagrams().filter_map(|(it, bytes)| endpoint.deliver(it, bytes)) {
                let (from, endpoint) = (new.remote_address(), endpoint.clone());
                let _ = attempts.send(Attempt { from, endpoint, new: Some(new.into()) });
            }
            // Under a flood, this thread's other tasks must still have their turn.
            if received.is_full() {
                tokio::task::yield_now().await;
            }
        }
    };
    let needless = async {
        attempts.closed().await;
        endpoint.until_empty().await;
    };
    tokio::select! {
        () = receive => {}
        () = needless => {}
    }
}

impl Attempt {
    pub(crate) async fn handshake(mut self) -> io::Result<Channel> {
        let opening = {
            let new = self.new.take().ok_or(io::ErrorKind::NotConnected)?;
            let (entry, quic) = self.endpoint.accept(*new).map_err(handshake_error)?;
            accepted::open(entry, quic)
        };
        opening.await
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Some(new) = self.new.take() {
            self.endpoint.refuse(*new);
        }
    }
}

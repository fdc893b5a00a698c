//! The gateway's side of QUIC.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use quinn::{Endpoint, EndpointConfig, Incoming, TokioRuntime, crypto::rustls::QuicServerConfig};
use quinn_proto::RandomConnectionIdGenerator;
use ring::hmac;
use rustls::pki_types::CertificateDer;

use super::common::{channel, handshake_error, transport_config};
use crate::{
    Secret, frame,
    transport::{
        channel::{Channel, socket},
        tls::{self, ServerTls},
    },
};

pub(crate) struct Listener(Endpoint);

/// A connection whose handshake has yet to run. Dropping it turns the peer away.
pub(crate) struct Attempt(Box<Incoming>);

impl Listener {
    pub(crate) fn bind(address: SocketAddr, tls: &ServerTls, secret: &Secret) -> io::Result<Self> {
        let socket = socket(address, socket2::Type::DGRAM)?;
        // The usual buffer holds a hundred packets. The kernel gives as much of this as it allows.
        socket.set_recv_buffer_size(4 << 20)?;
        socket.bind(&address.into())?;

        let reset_key = hmac::Key::new(hmac::HMAC_SHA256, secret.expose());
        let mut config = EndpointConfig::new(Arc::new(reset_key));
        // quinn's usual IDs have 24 random bits, and it gives one out with a retry unchecked. Among
        // 50,000 agents one newcomer in seventy would get another's, and then hear nothing more.
        config.cid_generator(|| Box::new(RandomConnectionIdGenerator::new(8)));
        // After a restart a whole fleet needs a reset. Each is smaller than the packet that it
        // answers, and costs less than the retry that anyone can ask for.
        config.min_reset_interval(Duration::ZERO);
        Endpoint::new(config, Some(server_config(tls)?), socket.into(), Arc::new(TokioRuntime))
            .map(Self)
    }

    pub(crate) fn set_tls(&self, tls: &ServerTls) -> io::Result<()> {
        self.0.set_server_config(Some(server_config(tls)?));
        Ok(())
    }

    /// The next attempt from an address that is known not to be forged. Cancel-safe.
    pub(crate) async fn accept(&self) -> Option<Attempt> {
        loop {
            let incoming = self.0.accept().await?;
            if incoming.remote_address_validated() {
                return Some(Attempt(incoming.into()));
            }
            // One more round trip keeps forged addresses out of the audit and the limits.
            if let Err(error) = incoming.retry() {
                error.into_incoming().ignore();
            }
            // Under a flood, this thread's other tasks must still have their turn.
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Takes no more connections. The result closes those that there are.
    pub(crate) fn stop(self) -> impl Future<Output = ()> {
        self.0.set_server_config(None);
        async move {
            self.0.close(0u32.into(), &[]);
            self.0.wait_idle().await;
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

impl Attempt {
    pub(crate) fn from(&self) -> SocketAddr {
        self.0.remote_address()
    }

    /// Completes the handshake, and waits for the peer to open the stream.
    pub(crate) async fn handshake(self) -> io::Result<Channel> {
        let connection =
            self.0.accept().map_err(handshake_error)?.await.map_err(handshake_error)?;
        let stream = connection.accept_bi().await.map_err(handshake_error)?;
        let client_key = connection
            .peer_identity()
            .and_then(|chain| tls::leaf_key(chain.downcast_ref::<Vec<CertificateDer<'_>>>()?));
        Ok(Channel { client_key, ..channel(&connection, stream)? })
    }
}

//! The agent's side of QUIC.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
};

use quinn::{Endpoint, crypto::rustls::QuicClientConfig};

use super::common::{channel, handshake_error, transport_config};
use crate::transport::{
    channel::Channel,
    tls::{ClientTls, GATEWAY_NAME},
};

/// One UDP socket, from which any number of connections can be made.
pub struct QuicSocket(Endpoint);

impl QuicSocket {
    pub fn for_reaching(to: SocketAddr) -> io::Result<Self> {
        let any =
            if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        Endpoint::client(SocketAddr::new(any, 0)).map(Self)
    }

    pub async fn connect(&self, to: SocketAddr, tls: &ClientTls) -> io::Result<Channel> {
        let crypto = QuicClientConfig::try_from(tls.0.clone()).map_err(io::Error::other)?;
        let mut config = quinn::ClientConfig::new(Arc::new(crypto));
        config.transport_config(transport_config(0, 1 << 20));
        let connecting = self.0.connect_with(config, to, GATEWAY_NAME);
        let connection = connecting.map_err(io::Error::other)?.await.map_err(handshake_error)?;
        channel(&connection, connection.open_bi().await?)
    }
}

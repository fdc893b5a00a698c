//! The agent's side of QUIC.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
};

use quinn::{Endpoint, crypto::rustls::QuicClientConfig};

use super::common::{handshake_error, transport_config};
use crate::{
    Fixed,
    transport::{
        channel::{BINDING_LABEL, Channel, Transport},
        tls::{ClientTls, GATEWAY_NAME},
    },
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
        let (writer, reader) = connection.open_bi().await?;
        let mut binding = [0; 32];
        let exported = connection.export_keying_material(&mut binding, BINDING_LABEL, &[]);
        exported.map_err(|_| io::Error::other("could not export keying material"))?;
        Ok(Channel {
            reader: Box::new(reader),
            writer: Box::new(writer),
            binding: Fixed(binding),
            client_key: None,
            transport: Transport::Quic,
        })
    }
}

//! One ordered stream between an agent and a gateway, under mutual TLS 1.3: a QUIC stream, or TCP
//! where UDP is blocked.

mod channel;
mod quic;
mod tcp;
mod tls;

use std::{io, net::SocketAddr, sync::Arc};

pub use self::{
    channel::{Channel, Transport},
    quic::QuicSocket,
    tcp::listen as listen_tcp,
    tls::{Anchor, ClientTls, GATEWAY_NAME, Identity, ServerTls, is_certificate_error, provider},
};
use crate::Secret;

pub async fn connect(to: SocketAddr, by: Transport, tls: &ClientTls) -> io::Result<Channel> {
    match by {
        Transport::Quic => QuicSocket::for_reaching(to)?.connect(to, tls).await,
        Transport::Tcp => tcp::connect(to, tls).await,
    }
}

/// Whether a gateway is there, and had no room for one more handshake. It says so with QUIC's
/// `CONNECTION_REFUSED`, or over TCP with the alert `user_canceled`.
pub fn is_turned_away(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::ResourceBusy
}

/// Listens on one port, for UDP and TCP.
pub struct Listener {
    quic: quic::Listener,
    tcp: tokio::net::TcpListener,
    tls: ServerTls,
}

/// A connection whose handshake has yet to run.
pub struct Incoming {
    pub from: SocketAddr,
    pending: Pending,
}

enum Pending {
    Quic(quic::Attempt),
    Tcp(tokio::net::TcpStream, Arc<rustls::ServerConfig>),
}

impl Listener {
    pub fn bind(address: SocketAddr, tls: ServerTls) -> io::Result<Self> {
        Self::bind_again(address, tls, &Secret::random())
    }

    /// A peer that is still connected to an earlier listener with the same `secret` is told at its
    /// next packet that the connection is over. No two listeners may have one secret at the same
    /// time, or either could be made to end the other's connections (RFC 9000, section 21.11).
    pub fn bind_again(address: SocketAddr, tls: ServerTls, secret: &Secret) -> io::Result<Self> {
        // The port that the kernel chooses for TCP may be taken for UDP.
        let mut tries_left = if address.port() == 0 { 20 } else { 0 };
        loop {
            let tcp = tcp::listen(address)?;
            match quic::Listener::bind(tcp.local_addr()?, &tls, secret) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse && tries_left > 0 => {
                    tries_left -= 1;
                }
                quic => return Ok(Self { quic: quic?, tcp, tls }),
            }
        }
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.tcp.local_addr()
    }

    /// Changes the certificates for connections to come.
    pub fn set_tls(&mut self, tls: ServerTls) -> io::Result<()> {
        self.quic.set_tls(&tls)?;
        self.tls = tls;
        Ok(())
    }

    /// The next connection from an address that is known not to be forged. Cancel-safe.
    pub async fn accept(&self) -> io::Result<Incoming> {
        tokio::select! {
            Some(attempt) = self.quic.accept() => {
                Ok(Incoming { from: attempt.from(), pending: Pending::Quic(attempt) })
            }
            accepted = self.tcp.accept() => {
                let (stream, from) = accepted?;
                Ok(Incoming { from, pending: Pending::Tcp(stream, self.tls.0.clone()) })
            }
        }
    }

    /// Stops listening. The result takes what is left of a graceful close.
    pub fn stop(self) -> impl Future<Output = ()> {
        self.quic.stop()
    }
}

impl Incoming {
    /// Says that there is no room, at no cost in cryptography.
    pub async fn turn_away(self) {
        match self.pending {
            Pending::Quic(attempt) => drop(attempt),
            Pending::Tcp(stream, _) => tcp::turn_away(stream).await,
        }
    }

    pub async fn handshake(self) -> io::Result<Channel> {
        match self.pending {
            Pending::Quic(attempt) => attempt.handshake().await,
            Pending::Tcp(stream, tls) => tcp::accept(stream, tls).await,
        }
    }
}

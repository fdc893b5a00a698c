//! The gateway's UDP socket. It answers from the address that was dialled, of a machine's several.

use std::{
    io::{self, IoSliceMut},
    net::SocketAddr,
};

use quinn::udp::{self, RecvMeta, UdpSocketState};
use quinn_proto::Transmit;
use tokio::{io::Interest, net::UdpSocket};

use crate::transport::channel::socket;

/// Datagrams that one system call may fetch.
const AT_ONCE: usize = 16;

/// The kernel may join one sender's datagrams, up to this size.
const LONGEST: usize = 64 << 10;

pub(super) struct Socket {
    udp: UdpSocket,
    options: UdpSocketState,
}

/// Room for what one call receives.
pub(super) struct Received {
    bytes: Vec<u8>,
    labels: [RecvMeta; AT_ONCE],
    count: usize,
}

impl Socket {
    pub(super) fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = socket(address, socket2::Type::DGRAM)?;
        // The usual buffer holds a hundred packets. The kernel gives as much of this as it allows.
        socket.set_recv_buffer_size(4 << 20)?;
        socket.bind(&address.into())?;
        let options = UdpSocketState::new((&socket).into())?;
        Ok(Self { udp: UdpSocket::from_std(socket.into())?, options })
    }

    pub(super) fn may_fragment(&self) -> bool {
        self.options.may_fragment()
    }

    /// An error here reports on one earlier datagram, and anyone can cause it. So it gives nothing.
    pub(super) async fn receive(&self, into: &mut Received) {
        let Received { bytes, labels, count } = into;
        let mut places: Vec<_> = bytes.chunks_mut(LONGEST).map(IoSliceMut::new).collect();
        let receive = || self.options.recv((&self.udp).into(), &mut places, labels);
        *count = self.udp.async_io(Interest::READABLE, receive).await.unwrap_or(0);
    }

    /// Waits for room. To QUIC, any other failure is a lost packet.
    pub(super) async fn send(&self, transmit: &Transmit, bytes: &[u8]) {
        let _ = self.udp.async_io(Interest::WRITABLE, || self.try_send(transmit, bytes)).await;
    }

    /// For a reply that belongs to no connection. If there is no room, its peer asks again.
    pub(super) fn send_or_drop(&self, transmit: &Transmit, bytes: &[u8]) {
        let _ = self.try_send(transmit, bytes);
    }

    fn try_send(&self, transmit: &Transmit, bytes: &[u8]) -> io::Result<()> {
        let datagram = udp::Transmit {
            destination: transmit.destination,
            ecn: transmit.ecn.and_then(|it| udp::EcnCodepoint::from_bits(it as u8)),
            contents: &bytes[..transmit.size],
            segment_size: transmit.segment_size,
            src_ip: transmit.src_ip,
        };
        self.options.send((&self.udp).into(), &datagram)
    }
}

impl Received {
    pub(super) fn new() -> Self {
        Self { bytes: vec![0; AT_ONCE * LONGEST], labels: Default::default(), count: 0 }
    }

    pub(super) fn is_full(&self) -> bool {
        self.count == AT_ONCE
    }

    pub(super) fn datagrams(&self) -> impl Iterator<Item = (&RecvMeta, &[u8])> {
        let filled = self.labels.iter().zip(self.bytes.chunks(LONGEST)).take(self.count);
        filled.flat_map(|(label, place)| {
            place[..label.len].chunks(label.stride.max(1)).map(move |bytes| (label, bytes))
        })
    }
}

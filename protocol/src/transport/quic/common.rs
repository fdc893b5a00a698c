//! What both ends of a connection have alike.

use std::{io, sync::Arc};

use quinn::{Connection, ConnectionError, RecvStream, SendStream, TransportConfig, VarInt};
use rustls::{AlertDescription, CertificateError};

use crate::{
    Fixed,
    transport::channel::{BINDING_LABEL, Channel, Transport},
};

/// Longer than the longest heartbeat, by which agents notice a silent gateway much sooner.
const IDLE_MILLIS: u32 = 90_000;

pub(super) fn transport_config(streams: u8, window: usize) -> Arc<TransportConfig> {
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(streams.into())
        .max_concurrent_uni_streams(0u8.into())
        .stream_receive_window(VarInt::try_from(window).unwrap_or(VarInt::MAX))
        // The default would let each peer that stops reading hold 10 MB of ours.
        .send_window(1 << 20)
        .datagram_receive_buffer_size(None)
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_MILLIS).into()))
        // The default of 333 ms would make one lost handshake packet cost a second.
        .initial_rtt(std::time::Duration::from_millis(50))
        // Messages are small. Packets of 1,200 bytes, sent singly, pass every tunnel and driver.
        .mtu_discovery_config(None)
        .enable_segmentation_offload(false);
    Arc::new(config)
}

/// Gives our own rejection of a certificate the form that it has over TCP.
pub(super) fn handshake_error(error: ConnectionError) -> io::Error {
    use AlertDescription::*;
    let alerts = [
        BadCertificate,
        UnsupportedCertificate,
        CertificateExpired,
        CertificateRevoked,
        CertificateUnknown,
        UnknownCA,
        DecryptError,
    ];
    match &error {
        ConnectionError::TransportError(ours)
            if alerts
                .into_iter()
                .any(|a| ours.code == quinn::TransportErrorCode::crypto(a.into())) =>
        {
            let cause = CertificateError::Other(rustls::OtherError(Arc::new(error)));
            io::Error::new(io::ErrorKind::InvalidData, rustls::Error::InvalidCertificate(cause))
        }
        ConnectionError::ConnectionClosed(theirs)
            if theirs.error_code == quinn::TransportErrorCode::CONNECTION_REFUSED =>
        {
            io::ErrorKind::ResourceBusy.into()
        }
        _ => error.into(),
    }
}

pub(super) fn channel(
    connection: &Connection,
    (writer, reader): (SendStream, RecvStream),
) -> io::Result<Channel> {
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

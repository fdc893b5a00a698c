//! Framing: a 4-byte big-endian length, then that many bytes.

use std::io::{self, Read};

use serde::{Serialize, de::DeserializeOwned};

use crate::Refusal;

/// The most that a daemon reads as one request.
pub const MAX_REQUEST: usize = 64 << 10;

/// The most that a client reads as one reply. The view of a large fleet needs the room.
pub const MAX_REPLY: usize = 32 << 20;

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    serde_cbor::to_vec(message).expect("our messages hold only types that CBOR can express")
}

/// The decoder stops at 128 levels of nesting. Its own error is dropped: it may quote the input.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Refusal> {
    serde_cbor::from_slice(bytes).map_err(|_| Refusal::Malformed)
}

/// `body` with its length in front.
pub fn wrap(body: &[u8]) -> Vec<u8> {
    // No reader accepts the largest length, so an oversized body is refused and never misread.
    let length = u32::try_from(body.len()).unwrap_or(u32::MAX);
    [&length.to_be_bytes(), body].concat()
}

/// `message` as one frame.
///
/// It is built in place, in room enough for a password, so that wiping it leaves no copy.
pub fn pack(message: &impl Serialize) -> Vec<u8> {
    let mut frame = Vec::with_capacity(512);
    frame.extend([0; 4]);
    serde_cbor::to_writer(&mut frame, message)
        .expect("our messages hold only types that CBOR can express");
    let length = u32::try_from(frame.len() - 4).unwrap_or(u32::MAX);
    frame[..4].copy_from_slice(&length.to_be_bytes());
    frame
}

/// What to tell a peer whose frame could not be read.
pub fn refusal_for(error: &io::Error) -> Refusal {
    match error.kind() {
        io::ErrorKind::FileTooLarge => Refusal::TooLarge,
        _ => Refusal::Malformed,
    }
}

fn length(header: [u8; 4], limit: usize) -> io::Result<usize> {
    let length = usize::try_from(u32::from_be_bytes(header)).ok().filter(|length| *length <= limit);
    length.ok_or_else(|| io::Error::new(io::ErrorKind::FileTooLarge, Refusal::TooLarge))
}

pub fn read_blocking(from: &mut impl Read, limit: usize) -> io::Result<Vec<u8>> {
    let mut header = [0; 4];
    from.read_exact(&mut header)?;
    let mut body = vec![0; length(header, limit)?];
    from.read_exact(&mut body)?;
    Ok(body)
}

/// The next frame, or `None` if the stream ends between frames. Not cancel-safe.
#[cfg(feature = "transport")]
pub async fn read(
    from: &mut (impl tokio::io::AsyncRead + Unpin),
    limit: usize,
) -> io::Result<Option<Vec<u8>>> {
    use tokio::io::AsyncReadExt;

    let mut header = [0; 4];
    if from.read(&mut header[..1]).await? == 0 {
        return Ok(None);
    }
    from.read_exact(&mut header[1..]).await?;
    let mut body = vec![0; length(header, limit)?];
    from.read_exact(&mut body).await?;
    Ok(Some(body))
}

/// Sends whole frames. A peer that stops reading is an error, never a hang.
#[cfg(feature = "transport")]
pub async fn write(to: &mut (impl tokio::io::AsyncWrite + Unpin), frames: &[u8]) -> io::Result<()> {
    use tokio::{io::AsyncWriteExt, time::timeout};

    const DEADLINE: std::time::Duration = std::time::Duration::from_secs(10);
    for piece in frames.chunks(MAX_REQUEST) {
        timeout(DEADLINE, to.write_all(piece)).await??;
    }
    timeout(DEADLINE, to.flush()).await?
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::{local, wire};

    #[test]
    fn an_oversized_frame_is_refused_from_its_header() {
        let error = read_blocking(&mut &[0, 1, 0, 1][..], MAX_REQUEST).unwrap_err();
        assert_eq!(refusal_for(&error), Refusal::TooLarge);
    }

    #[test]
    fn deep_nesting_is_an_error_and_not_a_crash() {
        // Arrays, maps and tags each nest.
        for opener in [&[0x81][..], &[0xa1, 0x00], &[0xc1], &[0x9f]] {
            let bytes = [b"\xa2\x64type\x66status\x61x", &opener.repeat(30_000)[..], &[0]].concat();
            assert_eq!(decode::<local::Request>(&bytes).unwrap_err(), Refusal::Malformed);
        }
    }

    #[test]
    fn unknown_fields_are_ignored_and_unknown_types_are_told_apart() {
        let newer = decode(b"\xa2\x64type\x64ping\x63new\x01");
        assert!(matches!(newer, Ok(wire::Request::Ping)));
        let unknown = decode(b"\xa2\x64type\x63new\x61x\x01");
        assert!(matches!(unknown, Ok(wire::Request::Unknown)));
        assert_eq!(decode(b"\x63new"), Ok(Refusal::Other));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_whole_frame_reads_back_and_a_cut_one_does_not(body in vec(any::<u8>(), 0..99), cut in 1..5usize) {
            let frame = wrap(&body);
            prop_assert_eq!(read_blocking(&mut &frame[..], 99).unwrap(), body);
            prop_assert!(read_blocking(&mut &frame[..frame.len() - cut], 99).is_err());
        }
    }
}

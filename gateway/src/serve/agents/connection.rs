//! One connection's frames: requests in, replies out in any order, and an orderly end.

use std::{io, net::IpAddr, pin::pin, sync::Arc, time::Duration};

use avouch_protocol::{
    Refusal, frame,
    transport::Channel,
    wire::{Envelope, Hello, Reply, Request},
};
use futures_util::{
    FutureExt, Stream, StreamExt,
    future::{BoxFuture, ready},
    stream::{self, FuturesUnordered},
};
use serde::de::IgnoredAny;
use tokio::{
    io::{AsyncRead, AsyncWrite, BufReader},
    time::{Instant, sleep, timeout},
};

use crate::serve::agents::{connection_table::StrangerSlot, session::Session, shared::Shared};

/// Past this many unanswered requests, no more are read.
const IN_FLIGHT: usize = 256;

/// An agent that has missed two of the longest heartbeats no longer shows as connected.
const OVERDUE: Duration = Duration::from_secs(25);

/// After this the connection is closed.
const SILENCE: Duration = Duration::from_secs(90);

/// How long a peer that is sent away has to collect its last replies.
pub(crate) const CLOSING_TIME: Duration = Duration::from_secs(3);

/// Closing at once could discard the last reply, and the peer's own close may be lost.
const LINGER: Duration = Duration::from_millis(500);

/// Replies that are ready together are sent together, up to this size.
const BUNDLE: usize = 64 << 10;

type Pending = FuturesUnordered<BoxFuture<'static, Envelope<Reply>>>;

pub(crate) async fn serve(shared: Arc<Shared>, channel: Channel, from: IpAddr, slot: StrangerSlot) {
    let Channel { reader, mut writer, binding, client_key, .. } = channel;
    let mut session = Session::new(shared, binding, client_key, from, slot);
    let (mut frames, mut pending) = (pin!(frames(reader)), Pending::new());
    let ended = converse(&mut session, &mut frames, &mut writer, &mut pending).await;
    session.end();
    let Ok(Some(reason)) = ended else { return };
    pending.push(ready(Envelope { id: 0, body: reason.into() }).boxed());
    let is_readable = !matches!(reason, Refusal::Malformed | Refusal::TooLarge);
    let farewell = async {
        loop {
            tokio::select! {
                biased;
                Some(reply) = pending.next() => send(&mut writer, reply, &mut pending).await?,
                frame = frames.next(), if pending.len() < IN_FLIGHT && is_readable => {
                    let Some(Ok(body)) = frame else { return io::Result::Ok(()) };
                    pending.push(ready(Envelope { id: id_of(&body), body: reason.into() }).boxed());
                }
                () = sleep(LINGER), if pending.is_empty() => return Ok(()),
            }
        }
    };
    let _ = Box::pin(timeout(CLOSING_TIME, farewell)).await;
}

/// Serves until the peer leaves, or until there is a reason to send it away.
async fn converse(
    session: &mut Session,
    frames: &mut (impl Stream<Item = io::Result<Vec<u8>>> + Unpin),
    writer: &mut (impl AsyncWrite + Unpin),
    pending: &mut Pending,
) -> io::Result<Option<Refusal>> {
    let (mut eviction, mut is_silent) = (session.eviction(), false);
    let mut overdue = pin!(sleep(OVERDUE));
    loop {
        let body = tokio::select! {
            biased;
            reason = &mut eviction => return Ok(Some(reason)),
            Some(reply) = pending.next() => {
                Box::pin(send(writer, reply, pending)).await?;
                continue;
            }
            frame = frames.next(), if pending.len() < IN_FLIGHT => match frame {
                Some(Ok(body)) => zeroize::Zeroizing::new(body),
                Some(Err(error)) => return Ok(Some(frame::refusal_for(&error))),
                None => return Ok(None),
            },
            () = &mut overdue, if !is_silent => {
                is_silent = true;
                session.set_silent(true);
                continue;
            }
        };
        overdue.as_mut().reset(Instant::now() + OVERDUE);
        if std::mem::take(&mut is_silent) {
            session.set_silent(false);
        }
        if let Some(hello) = take(session, &body, pending) {
            let reply = Box::pin(session.greet(hello.body)).await;
            pending.push(ready(Envelope { id: hello.id, body: reply }).boxed());
            eviction = session.eviction();
        }
    }
}

/// Gives a greeting back, since nothing more may be read until that is answered.
fn take(session: &mut Session, body: &[u8], pending: &mut Pending) -> Option<Envelope<Hello>> {
    let (id, reply) = match frame::decode(body) {
        Ok(Envelope { id, body: Request::Hello(body) }) => return Some(Envelope { id, body }),
        Ok(Envelope { id, body }) => (id, session.answer(body)),
        Err(reason) => (id_of(body), ready(reason.into()).boxed()),
    };
    pending.push(reply.map(move |body| Envelope { id, body }).boxed());
    None
}

fn id_of(body: &[u8]) -> u64 {
    frame::decode::<Envelope<IgnoredAny>>(body).map_or(0, |envelope| envelope.id)
}

async fn send(
    writer: &mut (impl AsyncWrite + Unpin),
    first: Envelope<Reply>,
    pending: &mut Pending,
) -> io::Result<()> {
    let mut bundle = frame::pack(&first);
    while bundle.len() < BUNDLE
        && let Some(Some(reply)) = pending.next().now_or_never()
    {
        bundle.extend(frame::pack(&reply));
    }
    frame::write(writer, &bundle).await
}

/// Unlike reading one frame, waiting on this stream can be given up without losing bytes. It ends
/// when the peer is gone, and gives an error only for a frame that is too large or cut short.
fn frames(reader: impl AsyncRead + Unpin) -> impl Stream<Item = io::Result<Vec<u8>>> {
    stream::unfold(BufReader::with_capacity(512, reader), async |mut reader| {
        use io::ErrorKind::{FileTooLarge, UnexpectedEof};
        match timeout(SILENCE, frame::read(&mut reader, frame::MAX_REQUEST)).await.ok()? {
            Ok(body) => Some((Ok(body?), reader)),
            Err(error) if matches!(error.kind(), FileTooLarge | UnexpectedEof) => {
                Some((Err(error), reader))
            }
            Err(_) => None,
        }
    })
    .fuse()
}

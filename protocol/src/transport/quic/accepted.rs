//! One connection at the gateway: the task that sends for it, and its one stream.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker},
    time::Instant,
};

use quinn_proto::{
    Connection, ConnectionError, Dir, Event, ReadError, StreamId, Transmit, WriteError,
};
use rustls::pki_types::CertificateDer;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::timeout_at,
};

use super::{
    common::{handshake_error, lock, now},
    endpoint::{Entry, Inbox},
};
use crate::{
    Fixed,
    transport::{
        channel::{BINDING_LABEL, Channel, Transport},
        tls,
    },
};

struct State {
    quic: Connection,
    /// The handshake is complete, so the peer holds the key of any certificate that it showed.
    is_connected: bool,
    ended: Option<ConnectionError>,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

/// The connection closes when this is dropped.
struct Owner {
    state: Arc<Mutex<State>>,
    inbox: Arc<Inbox>,
}

struct Stream {
    owner: Owner,
    id: StreamId,
    is_read_to_end: bool,
}

struct Task {
    state: Arc<Mutex<State>>,
    entry: Entry,
}

enum Next {
    Send(Box<(Transmit, Vec<u8>)>),
    Wait(Option<Instant>),
    End,
}

/// Completes the handshake, and waits for the peer to open the stream.
pub(super) fn open(entry: Entry, quic: Connection) -> impl Future<Output = io::Result<Channel>> {
    let state = State { quic, is_connected: false, ended: None, reader: None, writer: None };
    let state = Arc::new(Mutex::new(state));
    let owner = Owner { state: state.clone(), inbox: entry.inbox.clone() };
    tokio::spawn(Task { state, entry }.run());
    async move {
        let id = poll_fn(|cx| lock(&owner.state).poll_opened(cx)).await.map_err(handshake_error)?;
        let mut binding = [0; 32];
        let client_key = {
            let state = lock(&owner.state);
            let session = state.quic.crypto_session();
            let exported = session.export_keying_material(&mut binding, BINDING_LABEL, &[]);
            exported.map_err(|_| io::Error::other("could not export keying material"))?;
            (session.peer_identity())
                .and_then(|any| tls::leaf_key(any.downcast_ref::<Vec<CertificateDer<'_>>>()?))
        };
        let (reader, writer) = tokio::io::split(Stream { owner, id, is_read_to_end: false });
        Ok(Channel {
            reader: Box::new(reader),
            writer: Box::new(writer),
            binding: Fixed(binding),
            client_key,
            transport: Transport::Quic,
        })
    }
}

impl State {
    fn poll_opened(&mut self, cx: &Context<'_>) -> Poll<Result<StreamId, ConnectionError>> {
        if self.is_connected
            && let Some(id) = self.quic.streams().accept(Dir::Bi)
        {
            return Poll::Ready(Ok(id));
        }
        self.reader = Some(cx.waker().clone());
        self.ended.clone().map_or(Poll::Pending, |why| Poll::Ready(Err(why)))
    }

    fn close(&mut self) {
        if !self.quic.is_closed() {
            self.quic.close(now(), 0u32.into(), Default::default());
            self.end(ConnectionError::LocallyClosed);
        }
    }

    fn end(&mut self, why: ConnectionError) {
        self.ended.get_or_insert(why);
        self.wake();
    }

    fn wake(&mut self) {
        [self.reader.take(), self.writer.take()].into_iter().flatten().for_each(Waker::wake);
    }
}

impl Task {
    async fn run(self) {
        loop {
            let has_work = &self.entry.inbox.has_work;
            match self.step() {
                // An idle agent costs as much memory as this future is large.
                Next::Send(datagram) => {
                    Box::pin(self.entry.endpoint.socket.send(&datagram.0, &datagram.1)).await;
                }
                Next::Wait(Some(until)) => {
                    drop(timeout_at(until.into(), has_work.notified()).await)
                }
                Next::Wait(None) => has_work.notified().await,
                Next::End => return,
            }
        }
    }

    fn step(&self) -> Next {
        let (mut state, now) = (lock(&self.state), now());
        self.entry.inbox.take().into_iter().for_each(|event| state.quic.handle_event(event));
        if state.quic.poll_timeout().is_some_and(|due| due <= now) {
            state.quic.handle_timeout(now);
        }
        if self.entry.endpoint.is_closing() {
            state.close();
        }
        while let Some(event) = state.quic.poll_endpoint_events() {
            if let Some(answer) = self.entry.ask(event) {
                state.quic.handle_event(answer);
            }
        }
        let mut bytes = Vec::new();
        let transmit = state.quic.poll_transmit(now, 1, &mut bytes);
        while let Some(event) = state.quic.poll() {
            match event {
                Event::Connected => state.is_connected = true,
                Event::ConnectionLost { reason } => state.end(reason),
                _ => {}
            }
            state.wake();
        }
        match transmit {
            Some(transmit) => Next::Send((transmit, bytes).into()),
            None if state.quic.is_drained() => Next::End,
            None => Next::Wait(state.quic.poll_timeout()),
        }
    }
}

/// However the task ends, no one is left waiting on it.
impl Drop for Task {
    fn drop(&mut self) {
        lock(&self.state).end(ConnectionError::LocallyClosed);
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        lock(&self.state).close();
        self.inbox.has_work.notify_one();
    }
}

/// What had arrived when the connection ended can still be read.
impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { owner, id, is_read_to_end } = self.get_mut();
        if *is_read_to_end || into.remaining() == 0 {
            return Poll::Ready(Ok(()));
        }
        let mut state = lock(&owner.state);
        let mut stream = state.quic.recv_stream(*id);
        let mut chunks = stream.read(true).map_err(|_| io::ErrorKind::NotConnected)?;
        let next = chunks.next(into.remaining());
        if chunks.finalize().should_transmit() {
            owner.inbox.has_work.notify_one();
        }
        match (next, &state.ended) {
            (Ok(Some(chunk)), _) => into.put_slice(&chunk.bytes),
            (Ok(None), _) => *is_read_to_end = true,
            (Err(ReadError::Reset(_)), _) => Err(io::ErrorKind::ConnectionReset)?,
            (Err(ReadError::Blocked), Some(why)) => Err(why.clone())?,
            (Err(ReadError::Blocked), None) => {
                state.reader = Some(cx.waker().clone());
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut state = lock(&self.owner.state);
        state.ended.clone().map_or(Ok(()), Err)?;
        match state.quic.send_stream(self.id).write(bytes) {
            Ok(count) => {
                self.owner.inbox.has_work.notify_one();
                Poll::Ready(Ok(count))
            }
            Err(WriteError::Blocked) => {
                state.writer = Some(cx.waker().clone());
                Poll::Pending
            }
            Err(_) => Poll::Ready(Err(io::ErrorKind::BrokenPipe.into())),
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        let finished = lock(&self.owner.state).quic.send_stream(self.id).finish();
        self.owner.inbox.has_work.notify_one();
        Poll::Ready(finished.map_err(|_| io::ErrorKind::BrokenPipe.into()))
    }
}

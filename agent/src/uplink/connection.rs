//! One connection to one gateway: many requests at once, and a watch on its silence.

use std::{
    collections::BTreeMap,
    io,
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll},
    time::Duration,
};

use avouch_protocol::{
    Refusal, Span, Timestamp,
    assertion::Binding,
    frame,
    transport::{Channel, Transport},
    wire::{Envelope, Hello, Part, Reply, Request},
};
use serde::de::IgnoredAny;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch},
    task::AbortHandle,
    time::{Instant, sleep_until, timeout},
};

use crate::{lock, state::Snapshot};

/// The fleet's, and the host's own.
pub(super) const VIEWS: u32 = 2;

/// A gateway takes 256 requests at once. The rest of that room is for pings.
const IN_FLIGHT: usize = 240;

/// A request that has met with silence this long prompts a ping.
const PING_AFTER: Duration = Duration::from_millis(400);

/// A gateway that stays silent this long after a ping is given up.
const PING_DEADLINE: Duration = Duration::from_millis(900);

/// For a gateway that answers pings and nothing else.
const LONGEST_CALL: Duration = Duration::from_secs(10);

/// A gateway chooses the heartbeat, within these bounds.
const HEARTBEATS: (Duration, Duration) = (Duration::from_millis(200), Duration::from_secs(60));

/// It closes when dropped, so requests under way keep a replaced connection open for their reply.
pub(crate) struct Connection {
    pub(crate) gateway: String,
    pub(crate) transport: Transport,
    pub(crate) binding: Binding,
    shared: Arc<Shared>,
    driver: AbortHandle,
}

pub(super) type SharedMark = Arc<Mutex<Option<avouch_protocol::wire::Mark>>>;

struct Shared {
    mark: SharedMark,
    calls: Mutex<Calls>,
    slots: Arc<Semaphore>,
    called: Notify,
    /// Why no new request should be sent here.
    spent: watch::Sender<Option<Refusal>>,
}

struct Calls {
    last_id: u64,
    waiting: BTreeMap<u64, Call>,
    /// Absent once the connection has ended.
    outbox: Option<mpsc::UnboundedSender<Vec<u8>>>,
    heard: Instant,
    answered: bool,
    timed_out: bool,
    heartbeat: Duration,
    clock_offset: Span,
}

struct Call {
    reply: oneshot::Sender<Reply>,
    /// When it was sent, unless it is one that a gateway may hold.
    sent: Option<Instant>,
    /// Kept until the reply comes, since the gateway counts a request that we gave up on.
    _slot: Option<OwnedSemaphorePermit>,
}

impl Connection {
    pub(super) fn new(gateway: &str, channel: Channel, mark: SharedMark) -> Self {
        let (outbox, queued) = mpsc::unbounded_channel();
        let calls = Calls {
            last_id: 0,
            waiting: BTreeMap::new(),
            outbox: Some(outbox),
            heard: Instant::now(),
            answered: false,
            timed_out: false,
            heartbeat: HEARTBEATS.1,
            clock_offset: Span::ZERO,
        };
        let shared = Arc::new(Shared {
            mark,
            calls: Mutex::new(calls),
            slots: Arc::new(Semaphore::new(IN_FLIGHT)),
            called: Notify::new(),
            spent: watch::Sender::new(None),
        });
        let Channel { reader, writer, binding, transport, .. } = channel;
        let driver = tokio::spawn(shared.clone().drive(reader, writer, queued)).abort_handle();
        Self { gateway: gateway.into(), transport, binding, shared, driver }
    }

    /// Greets again after each view that the gateway asks for. `answer` is that to the first `hello`.
    pub(super) async fn finish_greeting(
        &self,
        mut answer: Reply,
        hello: &Hello,
        known: &Snapshot,
    ) -> Result<(), Refusal> {
        for _ in 0..VIEWS {
            let Reply::GiveBack { view } = answer else { break };
            for part in Part::all_of(known.view_with(view).ok_or(Refusal::Malformed)?) {
                match self.call(Request::GiveBack(part)).await {
                    Reply::Done => {}
                    other => return Err(other.into_refusal()),
                }
            }
            answer =
                self.call(Request::Hello(Hello { now: Timestamp::now(), ..hello.clone() })).await;
        }
        match answer {
            Reply::Welcome { .. } => Ok(()),
            other => Err(other.into_refusal()),
        }
    }

    /// The gateway's reply, or a refusal that says why the connection ended without one.
    pub(crate) async fn call(&self, request: Request) -> Reply {
        self.call_numbered(|_| request).await
    }

    /// Like [`Self::call`], for work that has no deadline of its own.
    pub(crate) async fn call_once(&self, request: Request) -> Reply {
        timeout(LONGEST_CALL, self.call(request)).await.unwrap_or(Refusal::Unavailable.into())
    }

    /// Requests reach the gateway in the order of the numbers that `request` is given.
    pub(super) async fn call_numbered(&self, request: impl FnOnce(u64) -> Request) -> Reply {
        let slot = self.shared.slots.clone().acquire_owned().await.ok();
        let reply = self.shared.send(request, slot).await;
        reply.unwrap_or_else(|_| self.shared.spent.borrow().unwrap_or(Refusal::Unavailable).into())
    }

    pub(super) fn is_usable(&self) -> bool {
        self.shared.spent.borrow().is_none()
    }

    /// Silence says nothing of our certificate; hanging up without a word does.
    pub(super) fn hung_up_unanswered(&self) -> bool {
        let calls = lock(&self.shared.calls);
        !calls.answered && !calls.timed_out
    }

    /// Waits until the gateway has gone, or has sent us away.
    pub(super) async fn spent(&self) -> Refusal {
        let mut spent = self.shared.spent.subscribe();
        let reason = spent.wait_for(Option::is_some).await.ok().and_then(|reason| *reason);
        reason.unwrap_or(Refusal::Unavailable)
    }

    /// How far our clock is ahead of this gateway's.
    pub(super) fn clock_offset(&self) -> Span {
        lock(&self.shared.calls).clock_offset
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Shared {
    fn send(
        &self,
        request: impl FnOnce(u64) -> Request,
        slot: Option<OwnedSemaphorePermit>,
    ) -> oneshot::Receiver<Reply> {
        let (reply, receiver) = oneshot::channel();
        let mut calls = lock(&self.calls);
        calls.last_id += 1;
        let (id, body) = (calls.last_id, request(calls.last_id));
        let sent = (!matches!(body, Request::Watch(_) | Request::Expect)).then(Instant::now);
        let frame = frame::pack(&Envelope { id, body });
        // A gateway would hang up, and so one local user could cut the whole host off.
        if frame.len() > frame::MAX_REQUEST {
            let _ = reply.send(Refusal::TooLarge.into());
        } else if calls.outbox.as_ref().is_some_and(|outbox| outbox.send(frame).is_ok()) {
            calls.waiting.insert(id, Call { reply, sent, _slot: slot });
            self.called.notify_one();
        }
        receiver
    }

    async fn drive(
        self: Arc<Self>,
        reader: impl AsyncRead + Unpin,
        writer: impl AsyncWrite + Unpin,
        queued: mpsc::UnboundedReceiver<Vec<u8>>,
    ) {
        // Reading comes first, so that a parting refusal is not missed for a failed write.
        let ended = tokio::select! {
            biased;
            ended = self.read(reader) => ended,
            ended = write(writer, queued) => ended,
            () = self.until_silent() => Err(io::ErrorKind::TimedOut.into()),
        };
        tracing::debug!(?ended, "a connection ended");
        self.spend(Refusal::Unavailable);
        let mut calls = lock(&self.calls);
        calls.timed_out = ended.is_err_and(|error| error.kind() == io::ErrorKind::TimedOut);
        calls.outbox = None;
        calls.waiting.clear();
    }

    fn spend(&self, reason: Refusal) {
        self.spent.send_modify(|spent| *spent = spent.or(Some(reason)));
    }

    async fn read(&self, reader: impl AsyncRead + Unpin) -> io::Result<()> {
        let mut reader = WatchedReader { reader, calls: &self.calls };
        while let Some(body) = frame::read(&mut reader, frame::MAX_REPLY).await? {
            // A reply that we cannot read fails its own request, and not the connection.
            let envelope = frame::decode(&body).or_else(|reason| {
                let envelope = frame::decode::<Envelope<IgnoredAny>>(&body);
                envelope.map(|Envelope { id, .. }| Envelope { id, body: reason.into() })
            });
            self.receive(envelope.map_err(io::Error::other)?);
        }
        Ok(())
    }

    fn receive(&self, Envelope { id, body }: Envelope<Reply>) {
        let mut calls = lock(&self.calls);
        calls.answered = true;
        if let Reply::Pong { seen: Some(mark), .. } = &body {
            *lock(&self.mark) = Some(mark.clone());
        }
        match body {
            Reply::Welcome { now, heartbeat, .. } | Reply::Pong { now, heartbeat, .. } => {
                calls.heartbeat = heartbeat.duration().clamp(HEARTBEATS.0, HEARTBEATS.1);
                calls.clock_offset = Timestamp::now() - now;
            }
            Reply::Refused { reason } if id == 0 || reason == Refusal::Unavailable => {
                self.spend(reason);
            }
            _ => {}
        }
        if let Some(call) = calls.waiting.remove(&id) {
            // The caller may have given up.
            let _ = call.reply.send(body);
        }
    }

    async fn until_silent(&self) {
        loop {
            let due = lock(&self.calls).ping_due();
            if Instant::now() < due {
                tokio::select! {
                    () = sleep_until(due) => {}
                    () = self.called.notified() => {}
                }
                continue;
            }
            let asked = Instant::now();
            let pong = timeout(PING_DEADLINE, self.send(|_| Request::Ping, None)).await;
            if pong.is_err() && lock(&self.calls).heard < asked {
                return;
            }
        }
    }
}

impl Calls {
    fn ping_due(&self) -> Instant {
        let beat = self.heard + self.heartbeat;
        let oldest = self.waiting.values().find_map(|call| call.sent);
        oldest.map_or(beat, |sent| beat.min(sent.max(self.heard) + PING_AFTER))
    }
}

async fn write(
    mut writer: impl AsyncWrite + Unpin,
    mut queued: mpsc::UnboundedReceiver<Vec<u8>>,
) -> io::Result<()> {
    let mut frames = Vec::new();
    while queued.recv_many(&mut frames, IN_FLIGHT).await > 0 {
        frame::write(&mut writer, &frames.concat()).await?;
        frames.clear();
    }
    Ok(())
}

/// Notes every byte that arrives, so that a large view on a slow line does not pass for silence.
struct WatchedReader<'a, R> {
    reader: R,
    calls: &'a Mutex<Calls>,
}

impl<R: AsyncRead + Unpin> AsyncRead for WatchedReader<'_, R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.reader).poll_read(context, buffer);
        if polled.is_ready() {
            lock(self.calls).heard = Instant::now();
        }
        polled
    }
}

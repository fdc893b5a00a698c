//! Who is on one connection, and what they may ask.

use std::{sync::Arc, time::Duration};

use avouch_protocol::{
    Id, Port, PublicKey, Refusal, Timestamp,
    assertion::{Binding, Verifier},
    report::Batch,
    wire::{self, Hello, HostKeys, Reply, Request},
};
use futures_util::{
    FutureExt,
    future::{BoxFuture, ready},
};
use tokio::{
    sync::Mutex,
    time::{Instant, sleep_until},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    Shared,
    crowd::{Place, Seat},
    watch,
};
use crate::{
    Gateway,
    audit::{Event, Kind},
    directory::Host,
    requests::{self, enrolment::Application},
    store::{self, Transaction},
};

/// How long, and for how many requests, a connection lasts without a host's greeting.
const STRANGERS_TIME: Duration = Duration::from_secs(10);
const STRANGERS_REQUESTS: u32 = 4;

/// A host's reports are taken no faster than this, so that one host cannot hold up the store.
const TIME_PER_REPORT: Duration = Duration::from_micros(500);

pub(super) struct Session {
    shared: Arc<Shared>,
    binding: Binding,
    client_key: Option<PublicKey>,
    from: Port,
    peer: Peer,
}

enum Peer {
    Stranger { _place: Place, until: Instant, requests: u32 },
    Host(Box<Greeted>),
}

struct Greeted {
    /// As it was at the greeting. Each request looks at its standing again.
    host: Arc<Host>,
    run: Id,
    seat: Seat,
    verifier: Verifier,
    /// Dropping it answers the watch that is being held.
    watching: Option<DropGuard>,
    lanes: Arc<Lanes>,
}

/// Of the requests whose cost has no small bound, a connection has one of each sort running.
struct Lanes {
    /// Holds the time before which the next batch must wait.
    reports: Mutex<Instant>,
    questions: Mutex<()>,
}

type Later = BoxFuture<'static, Reply>;

impl Session {
    pub(super) fn new(
        shared: Arc<Shared>,
        binding: Binding,
        client_key: Option<PublicKey>,
        from: Port,
        place: Place,
    ) -> Self {
        let until = Instant::now() + STRANGERS_TIME;
        let peer = Peer::Stranger { _place: place, until, requests: 0 };
        Self { shared, binding, client_key, from, peer }
    }

    /// Completes when the peer is to be sent away.
    pub(super) fn dismissal(&self) -> BoxFuture<'static, Refusal> {
        let reason = match &self.peer {
            Peer::Stranger { until, .. } => {
                sleep_until(*until).map(|()| Refusal::NotEnrolled).boxed()
            }
            Peer::Host(greeted) => greeted.dismissal(&self.shared.gateway),
        };
        let reason = self.shared.draining.clone().run_until_cancelled_owned(reason);
        reason.map(|reason| reason.unwrap_or(Refusal::Unavailable)).boxed()
    }

    pub(super) fn end(&mut self) {
        if let Peer::Host(greeted) = &mut self.peer {
            greeted.watching = None;
        }
    }

    pub(super) async fn greet(&mut self, hello: Hello) -> Reply {
        match self.admit(hello).await {
            Ok(greeted) => self.peer = Peer::Host(greeted.into()),
            Err(refusal) => return refusal.into(),
        }
        let heartbeat = self.shared.crowd.heartbeat();
        Reply::Welcome { version: wire::VERSION, now: Timestamp::now(), heartbeat }
    }

    async fn admit(&mut self, hello: Hello) -> Result<Greeted, Refusal> {
        self.charge_stranger()?;
        let key = self.client_key.ok_or(Refusal::NotEnrolled)?;
        if hello.version < wire::VERSION || matches!(self.peer, Peer::Host(_)) {
            return Err(Refusal::Unsupported);
        }
        let (gateway, run, from) = (&self.shared.gateway, hello.instance, self.from.clone());
        let directory = gateway.in_time(gateway.store.current_directory()).await?;
        // One of our authorities certified this key, so if no host has it, its host was replaced.
        let host = match directory.host_with_key(&key) {
            Some(host) if host.revoked.is_none() => Arc::new(host.clone()),
            host => {
                let (host, port) = (host.map(|host| host.name.clone()), Some(from));
                let refused = Event::of(Kind::Refused).because(Refusal::HostRevoked);
                gateway.floods.count(Event { host, port, ..refused });
                return Err(Refusal::HostRevoked);
            }
        };
        if let Reply::Refused { reason } =
            gateway.serve(&host, move |it| it.hello(&hello, from)).await
        {
            return Err(reason);
        }
        Ok(Greeted {
            seat: self.shared.crowd.seat(host.id),
            verifier: Verifier::new(host.name.clone(), key, self.binding),
            host,
            run,
            watching: None,
            lanes: Arc::new(Lanes { reports: Instant::now().into(), questions: ().into() }),
        })
    }

    fn charge_stranger(&mut self) -> Result<(), Refusal> {
        let Peer::Stranger { requests, .. } = &mut self.peer else { return Ok(()) };
        *requests = requests.saturating_add(1);
        if *requests > STRANGERS_REQUESTS { Err(Refusal::Throttled) } else { Ok(()) }
    }

    /// Does at once what depends on the order of requests, and leaves the rest for later.
    pub(super) fn answer(&mut self, request: Request) -> Later {
        let gateway = self.shared.gateway.clone();
        match (request, &mut self.peer) {
            (Request::Ping, _) if !gateway.store.is_reachable() => refuse(Refusal::Unavailable),
            (Request::Ping, _) => {
                let heartbeat = self.shared.crowd.heartbeat();
                ready(Reply::Pong { now: Timestamp::now(), heartbeat }).boxed()
            }
            (Request::Unknown, _) => refuse(Refusal::Unsupported),
            (Request::Renew { keys }, _) => self.apply(keys, Gateway::renew),
            (Request::Enroll { secret, name, keys }, Peer::Stranger { .. }) => {
                self.apply(keys, move |gateway, transaction, application| {
                    gateway.enroll(transaction, (&secret, name), application)
                })
            }
            (request, Peer::Host(greeted)) => greeted.answer(gateway, request, &self.from),
            (_, Peer::Stranger { .. }) => refuse(Refusal::NotEnrolled),
        }
    }

    /// Hands over an application for certificates, if its sender holds the key in it.
    fn apply<F>(&mut self, keys: HostKeys, job: F) -> Later
    where
        F: FnOnce(&Gateway, &mut Transaction<'_>, &Application) -> Result<Reply, store::Error>,
        F: Send + 'static,
    {
        if let Err(refusal) = self.charge_stranger() {
            return refuse(refusal);
        }
        let application = Application { keys, from: self.from.clone() };
        let gateway = self.shared.gateway.clone();
        if !application.is_proven(&self.binding) {
            gateway.floods.count(application.refusal(None, Refusal::BadSignature));
            return refuse(Refusal::BadSignature);
        }
        async move { gateway.answer(move |it, transaction| job(it, transaction, &application)).await }
            .boxed()
    }
}

impl Greeted {
    fn answer(&mut self, gateway: Arc<Gateway>, request: Request, from: &Port) -> Later {
        let (host, lanes) = (self.host.clone(), self.lanes.clone());
        match request {
            Request::Vouch { assertion } => {
                let (verified, from) = (self.verifier.verify(assertion), from.clone());
                let vouch = move |desk: &mut requests::Desk<'_, '_>| match verified {
                    Ok(assertion) => desk.vouch(&assertion),
                    Err(reason) => desk.reject_assertion(reason, from),
                };
                async move { gateway.serve(&host, vouch).await }.boxed()
            }
            Request::Watch(held) => {
                let superseded = CancellationToken::new();
                self.watching = Some(superseded.clone().drop_guard());
                let news = async move { watch::watch(&gateway, &host, held).await };
                let news = superseded.run_until_cancelled_owned(news);
                news.map(|news| news.unwrap_or(watch::NO_NEWS)).boxed()
            }
            request => async move {
                serve(&gateway, &host, &lanes, request).await.unwrap_or_else(Reply::from)
            }
            .boxed(),
        }
    }

    /// A run that another has displaced is only told to go: see [`requests::hello`].
    fn dismissal(&self, gateway: &Gateway) -> BoxFuture<'static, Refusal> {
        let (mut changes, host, run) =
            (gateway.store.watch_directory(), self.host.clone(), self.run);
        let reason = async move {
            loop {
                let directory = changes.borrow_and_update().clone();
                match requests::current(&directory, &host.name, host.id) {
                    Ok(host) if host.instance == Some(run) => drop(directory),
                    Ok(_) => return Refusal::Unavailable,
                    Err(refusal) => return refusal,
                }
                if changes.changed().await.is_err() {
                    return Refusal::Unavailable;
                }
            }
        };
        let reason = self.seat.taken.clone().run_until_cancelled_owned(reason);
        reason.map(|reason| reason.unwrap_or(Refusal::Unavailable)).boxed()
    }
}

async fn serve(
    gateway: &Arc<Gateway>,
    host: &Host,
    lanes: &Lanes,
    request: Request,
) -> Result<Reply, Refusal> {
    Ok(match request {
        Request::Check(presented) => gateway.serve(host, move |it| it.check(&presented)).await,
        Request::Redeem { presented, attempt } => {
            gateway.serve(host, move |desk| desk.redeem(&presented, attempt)).await
        }
        Request::Admit(entry) => gateway.serve(host, move |desk| desk.admit(&entry)).await,
        Request::Turn { attempt, turn } => gateway.turn(host, attempt, turn).await,
        Request::Report(batch) => {
            report(gateway, host, &mut *lanes.reports.lock().await, batch).await
        }
        Request::Compare(held) => {
            let _lane = lanes.questions.lock().await;
            watch::compare(gateway, host, held).await?
        }
        Request::Whoami { account } => {
            let _lane = lanes.questions.lock().await;
            requests::whoami(gateway, host, account).await?
        }
        Request::Last { account, before } => {
            let _lane = lanes.questions.lock().await;
            requests::last(gateway, host, account, before).await?
        }
        _ => Refusal::Unsupported.into(),
    })
}

async fn report(gateway: &Arc<Gateway>, host: &Host, next: &mut Instant, batch: Batch) -> Reply {
    if *next > Instant::now() {
        sleep_until(*next).await;
    }
    *next = Instant::now() + TIME_PER_REPORT * batch.reports.len().try_into().unwrap_or(u32::MAX);
    gateway.serve(host, move |desk| desk.report(batch)).await
}

fn refuse(reason: Refusal) -> Later {
    ready(reason.into()).boxed()
}

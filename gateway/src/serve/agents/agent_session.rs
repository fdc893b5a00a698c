//! What a host may ask after its hello.

use std::{net::IpAddr, sync::Arc, time::Duration};

use avouch_policy::Host;
use avouch_protocol::{
    Id, Refusal,
    assertion::{Binding, SignedAssertion, Verifier},
    report::Batch,
    wire::{HeldViews, Reply, Request},
};
use avouch_store::Urgency;
use avouch_telemetry::Step;
use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    sync::{Mutex, Semaphore},
    time::{Instant, sleep, sleep_until},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    admin::from_hosts::{Commander, Upload, take_command},
    gateway::Gateway,
    guesses::turns::{Check, take_turn},
    logins::{reads, tickets, vouch::Vouched},
    passwords::steps::take_step,
    review::own,
    serve::agents::{
        call::{AgentCall, in_transaction, in_transaction_with, reply_on_presence, reply_to_host},
        connection_table::{AgentRun, AgentSlot, ConnectionTable},
        eviction,
        shared::{PendingReply, Shared},
    },
    views::watch::{self, NO_NEWS},
};

/// A host's reports are taken no faster than this, so that one host cannot hold up the store.
const TIME_PER_REPORT: Duration = Duration::from_micros(500);

/// Admin commands that one connection may have running. Some wait for news, so one is too few.
const COMMANDS: usize = 16;

/// A host that is gone for longer than its agent takes to restart may have given its address up.
const ADDRESS_KEPT_FOR: Duration = Duration::from_secs(5);

pub(crate) struct AgentSession {
    /// As it was at the greeting. Each request looks at its standing again.
    host: Arc<Host>,
    connection: Id,
    from: IpAddr,
    slot: AgentSlot,
    verifier: Verifier,
    /// Dropping it answers the watch that is being held.
    watching: Option<DropGuard>,
    expecting: Option<DropGuard>,
    limits: Arc<RequestLimits>,
}

/// Of the requests whose cost has no small bound, a connection has only a few running.
struct RequestLimits {
    /// Holds the time before which the next batch must wait.
    reports: Mutex<Instant>,
    questions: Mutex<()>,
    commands: Semaphore,
    upload: Upload,
}

impl AgentSession {
    pub(crate) fn new(
        host: Arc<Host>,
        (run, connection): (Id, Id),
        (binding, from): (Binding, IpAddr),
        connections: &Arc<ConnectionTable>,
    ) -> Self {
        let limits = RequestLimits {
            reports: Instant::now().into(),
            questions: ().into(),
            commands: Semaphore::new(COMMANDS),
            upload: Upload::default(),
        };
        let (slot, verifier) = (
            connections.slot(AgentRun { name: host.name.clone(), host: host.id, run }),
            Verifier::new(host.name.clone(), host.key, binding),
        );
        Self {
            host,
            connection,
            from,
            slot,
            verifier,
            watching: None,
            expecting: None,
            limits: limits.into(),
        }
    }

    pub(crate) fn answer(&mut self, gateway: Arc<Gateway>, request: Request) -> PendingReply {
        let host = self.host.clone();
        let limits = self.limits.clone();
        self.slot.note_request();
        match request {
            Request::Vouch { assertion } => self.vouch(gateway, assertion),
            Request::Watch(held) => self.watch(gateway, held),
            Request::Expect => {
                let (expected, superseded) = (self.slot.expected.clone(), CancellationToken::new());
                self.expecting = Some(superseded.clone().drop_guard());
                let tickets =
                    superseded.run_until_cancelled_owned(async move { expected.next().await });
                tickets
                    .map(|it| {
                        it.map_or(Refusal::Unavailable.into(), |tickets| Reply::Expected {
                            tickets,
                        })
                    })
                    .boxed()
            }
            Request::Describe(description) => {
                let from = self.from;
                async move {
                    reply_on_presence(&gateway, Urgency::Normal, &host, move |it| {
                        it.describe(description, from)
                    })
                    .await
                }
                .boxed()
            }
            Request::Rouse { host: target } => {
                let answered = self.slot.rouse(target);
                async move {
                    match answered.await {
                        Some(true) => Reply::Done,
                        Some(false) => Refusal::TargetAway.into(),
                        None => {
                            reply_to_host(&gateway, &host, move |it| {
                                it.is_connected_elsewhere(target)
                            })
                            .await
                        }
                    }
                }
                .boxed()
            }
            request => async move {
                let (start, ticket) = (Instant::now(), request.ticket());
                let name = match request {
                    Request::Check(_) => Some("check"),
                    Request::Redeem { .. } => Some("redeem"),
                    Request::Turn { .. } | Request::OwnTurn { .. } => Some("turn"),
                    _ => None,
                };
                let step = name.filter(|_| ticket.is_some()).map(Step::begin);
                let reply =
                    serve(&gateway, &host, &limits, request).await.unwrap_or_else(Reply::from);
                name.inspect(|name| gateway.metrics.time(name, start.elapsed()));
                step.into_iter().for_each(|step| step.end(ticket, reply.refusal()));
                reply
            }
            .boxed(),
        }
    }

    /// The assertion is verified at once, because its sequence number depends on the order.
    fn vouch(&mut self, gateway: Arc<Gateway>, assertion: SignedAssertion) -> PendingReply {
        let from = self.from.into();
        let (host, start, step) = (self.host.clone(), Instant::now(), Step::begin("vouch"));
        let verified = self.verifier.verify(assertion);
        let ssh_key =
            verified.as_ref().ok().and_then(|it| it.ask().ssh.as_ref()).map(|ssh| ssh.key);
        let (connections, ask) =
            (self.slot.connections.clone(), verified.as_ref().ok().map(|it| it.ask()));
        let reads = ask
            .filter(|_| gateway.store.is_remote())
            .map(|ask| reads::of_vouch(host.clone(), ask.clone()));
        let vouch = move |call: &mut AgentCall<'_, '_>| match verified {
            Ok(assertion) => Ok(call.vouch(&assertion)?),
            Err(reason) => Ok(Vouched::Reply(call.reject_assertion(reason, from)?)),
        };
        async move {
            let vouched =
                in_transaction_with(&gateway, (Urgency::Normal, reads), &host, vouch).await;
            if let Ok(Vouched::Certify { key, ticket, .. }) = &vouched
                && let Some(expected) = connections.expecting(&ticket.target)
            {
                expected.add(tickets::expected(ticket, *key, &gateway.store.directory()));
            }
            let reply = vouched.map_or_else(Reply::from, Vouched::into_reply);
            gateway.metrics.time("vouch", start.elapsed());
            gateway.statistics.time(start.elapsed());
            step.end(reply.ticket(ssh_key), reply.refusal());
            reply
        }
        .boxed()
    }

    fn watch(&mut self, gateway: Arc<Gateway>, held: HeldViews) -> PendingReply {
        let (host, superseded) = (self.host.clone(), CancellationToken::new());
        self.watching = Some(superseded.clone().drop_guard());
        let roused = self.slot.roused();
        let news = async move {
            tokio::select! {
                biased;
                () = superseded.cancelled() => NO_NEWS,
                news = watch::watch(&gateway, &host, held) => news,
                () = roused => NO_NEWS,
            }
        };
        news.boxed()
    }

    pub(crate) fn set_silent(&self, gateway: &Arc<Gateway>, is_silent: bool) {
        let (gateway, host, connection) = (gateway.clone(), self.host.clone(), self.connection);
        tokio::spawn(async move {
            reply_on_presence(&gateway, Urgency::Normal, &host, move |it| {
                it.set_left(connection, is_silent)
            })
            .await
        });
    }

    /// A gateway that stops says no goodbyes: its silence shows that all of its hosts have left.
    pub(crate) fn end(&mut self, shared: &Shared) {
        (self.watching, self.expecting) = (None, None);
        if !shared.draining.is_cancelled() {
            let (gateway, host, connection) =
                (shared.gateway.clone(), self.host.clone(), self.connection);
            let goodbye = async move {
                reply_on_presence(&gateway, Urgency::Normal, &host, move |it| {
                    it.set_left(connection, true)
                })
                .await;
                sleep(ADDRESS_KEPT_FOR).await;
                reply_to_host(&gateway, &host, |it| it.release_address_if_gone()).await
            };
            tokio::spawn(shared.draining.clone().run_until_cancelled_owned(goodbye));
        }
    }

    pub(crate) fn eviction(&self, gateway: Arc<Gateway>) -> BoxFuture<'static, Refusal> {
        eviction::of(gateway, &self.slot).boxed()
    }
}

async fn serve(
    gateway: &Arc<Gateway>,
    host: &Host,
    limits: &RequestLimits,
    request: Request,
) -> Result<Reply, Refusal> {
    Ok(match request {
        Request::Check(presented) => {
            let reads = gateway.store.is_remote().then(|| reads::of_ticket(&host.name, &presented));
            in_transaction_with(gateway, (Urgency::Normal, reads), host, move |it| {
                Ok(it.check(&presented)?)
            })
            .await?
        }
        Request::Redeem { presented, attempt } => {
            let reads = gateway.store.is_remote().then(|| reads::of_ticket(&host.name, &presented));
            in_transaction_with(gateway, (Urgency::Normal, reads), host, move |call| {
                Ok(call.redeem(&presented, attempt)?)
            })
            .await?
        }
        Request::Proof { key } => reply_to_host(gateway, host, move |it| it.proof(&key)).await,
        Request::Prospect(ask) => {
            in_transaction(gateway, host, move |call| call.prospect(&ask)).await?
        }
        Request::AdmitKey(entry) => {
            reply_to_host(gateway, host, move |call| call.admit_key(&entry)).await
        }
        Request::Admit(entry) => reply_to_host(gateway, host, move |call| call.admit(&entry)).await,
        Request::Sudo { login, account } => {
            reply_to_host(gateway, host, move |it| it.sudo(login, &account)).await
        }
        Request::Serving => {
            let _lane = limits.questions.lock().await;
            gateway.in_time(gateway.beat_now()).await.map(|()| Reply::Done)?
        }
        Request::Turn { attempt, turn } => take_turn(gateway, host, attempt, turn, None).await,
        Request::OwnTurn { attempt, turn, for_code } => {
            take_turn(
                gateway,
                host,
                attempt,
                turn,
                Some(if for_code { Check::Code } else { Check::Password }),
            )
            .await
        }
        Request::Step(steps) => take_step(gateway, host, steps).await?,
        Request::Report(batch) => {
            report(gateway, host, &mut *limits.reports.lock().await, batch).await
        }
        Request::Inventory(inventory) => {
            reply_to_host(gateway, host, move |it| it.take_inventory(inventory)).await
        }
        Request::Admin { caller, part, via, is_service } => {
            let _slot = limits.commands.try_acquire().map_err(|_| Refusal::Busy)?;
            take_command(
                gateway,
                host,
                Commander { caller, via, is_service },
                (&limits.upload, part),
            )
            .await?
        }
        Request::Compare(held) => {
            let _lane = limits.questions.lock().await;
            watch::compare(gateway, host, held).await?
        }
        Request::Whoami { account } => {
            let _lane = limits.questions.lock().await;
            own::whoami(gateway, host, account).await?
        }
        Request::Last { account, before } => {
            let _lane = limits.questions.lock().await;
            own::last(gateway, host, account, before).await?
        }
        _ => Refusal::Unsupported.into(),
    })
}

async fn report(gateway: &Arc<Gateway>, host: &Host, next: &mut Instant, batch: Batch) -> Reply {
    if *next > Instant::now() {
        sleep_until(*next).await;
    }
    *next = Instant::now() + TIME_PER_REPORT * batch.reports.len().try_into().unwrap_or(u32::MAX);
    reply_to_host(gateway, host, move |call| call.report(batch)).await
}

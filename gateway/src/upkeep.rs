//! What a gateway does unasked. Every gateway of a cluster does all of it; the store's order makes
//! that harmless.

use std::{sync::Arc, time::Duration};

use avouch_protocol::{Span, Timestamp};
use serde::{Deserialize, Serialize};
use tokio::time::{MissedTickBehavior, interval};

use crate::{
    Gateway,
    audit::{Event, Filter, Kind},
    directory::{Hosts, Record},
    requests::record_refusal,
    rotation,
    store::{Error, Transaction, state},
};

const EVERY: Duration = Duration::from_millis(500);

/// Chores that look at every host run once in this many rounds.
const SELDOM: u64 = 120;

/// When a gateway last reached the store. Kept under its name.
#[derive(Serialize, Deserialize)]
pub(crate) struct Beat {
    pub(crate) time: Timestamp,
    pub(crate) software: String,
}
state!(Beat = "beat");

pub(crate) const BEAT_EVERY: Span = Span::seconds(10);

/// Holds back a repeat of one warning.
#[derive(Serialize, Deserialize)]
struct Warned;
state!(Warned = "warned");

pub(crate) async fn run(gateway: Arc<Gateway>) {
    let mut ticks = interval(EVERY);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for number in 0.. {
        ticks.tick().await;
        if let Err(error) = round(&gateway, number % SELDOM == 0).await {
            tracing::debug!(%error, "upkeep failed");
        }
    }
}

pub(crate) async fn round(gateway: &Arc<Gateway>, is_thorough: bool) -> Result<(), Error> {
    gateway.blocked.clear();
    record_floods(gateway).await?;
    let shared = gateway.clone();
    let chores = move |transaction: &mut Transaction<'_>| {
        shared.lapse_turns(transaction)?;
        rotation::tend(transaction, &shared.settings)?;
        shared.beat(transaction)?;
        if is_thorough {
            forget_revoked_keys(transaction)?;
            shared.warn_of_expiries(transaction)?;
        }
        shared.sign_in_time(transaction)?;
        transaction.sweep()
    };
    gateway.store.write(chores).await?;
    prune(gateway).await
}

/// Counts that cannot be written are kept for the next try.
pub(crate) async fn record_floods(gateway: &Gateway) -> Result<(), Error> {
    let counted = gateway.floods.take(Timestamp::now());
    if counted.is_empty() {
        return Ok(());
    }
    let events = counted.clone();
    let written = gateway.store.write(move |transaction| {
        events.into_iter().for_each(|event| drop(record_refusal(transaction, event)));
        Ok(())
    });
    written.await.inspect_err(|_| counted.into_iter().for_each(|event| gateway.floods.count(event)))
}

/// The audit is cut at a checkpoint, since a verifier can start only at one.
async fn prune(gateway: &Gateway) -> Result<(), Error> {
    let Some(retention) = gateway.settings.audit.retention else { return Ok(()) };
    let until = Some(gateway.store.now().await? - retention);
    let filter = Filter { kind: Some(Kind::Checkpoint), until, ..Filter::default() };
    let found = gateway.store.read(move |reader| reader.search(&filter, None, 1)).await?;
    let Some(cut) = found.first().map(|checkpoint| checkpoint.id()).transpose()? else {
        return Ok(());
    };
    let job = move |transaction: &mut Transaction<'_>| {
        // Each cut adds a checkpoint, so one that removed only a checkpoint would never end.
        if cut > transaction.head().first + 2 {
            transaction.prune(cut);
        }
        Ok(())
    };
    gateway.store.write(job).await
}

fn forget_revoked_keys(transaction: &mut Transaction<'_>) -> Result<(), Error> {
    let (directory, now) = (transaction.directory(), transaction.now);
    let mut expired = directory.revoked_keys.values().filter(|ssh| !ssh.is_live(now));
    expired.try_for_each(|ssh| transaction.unset(Record::RevokedKey(*ssh)))
}

impl Gateway {
    fn beat(&self, transaction: &mut Transaction<'_>) -> Result<(), Error> {
        let (name, time) = (self.member.name.as_str(), transaction.now);
        if transaction.get::<Beat>(name)?.is_none_or(|last| time - last.time >= BEAT_EVERY) {
            let software = env!("CARGO_PKG_VERSION").into();
            transaction.put(name, &Beat { time, software }, time + Span::days(400));
        }
        Ok(())
    }

    fn sign_in_time(&self, transaction: &mut Transaction<'_>) -> Result<(), Error> {
        let head = transaction.head();
        if head.last > head.checkpoint {
            let signed = transaction.event(head.checkpoint)?.map(|checkpoint| checkpoint.time);
            if signed.is_none_or(|at| transaction.now - at >= self.settings.audit.checkpoint_every)
            {
                transaction.checkpoint();
            }
        }
        Ok(())
    }

    /// No certificate may expire by surprise.
    fn warn_of_expiries(&self, transaction: &mut Transaction<'_>) -> Result<(), Error> {
        let (directory, now) = (transaction.directory(), transaction.now);
        let expires = directory.keyring.issuing_expires();
        let is_rotating = directory.keyring.stage().is_some_and(|(_, at)| now - at < Span::days(7));
        if expires - now < rotation::NOTICE && !is_rotating {
            let message = format!(
                "the issuing authority expires at {}, and cannot be replaced without an officer; \
                 see `avouch pki status`",
                expires.readable()
            );
            warn(transaction, Event::alert("authority-expiring", message), now + Span::days(7))?;
        }
        let grace = self.settings.renewal_grace;
        for host in directory.hosts_among(&Hosts::All) {
            let end = host.expires + grace;
            if (end - Span::from_millis(grace.millis() / 4)..end).contains(&now) {
                let (name, by) = (&host.name, end.readable());
                let message =
                    format!("{name} must come back by {by}, or it will need a new invitation");
                let alert = Event::alert("grace-ending", message);
                warn(transaction, Event { host: Some(name.clone()), ..alert }, end)?;
            }
        }
        Ok(())
    }
}

fn warn(
    transaction: &mut Transaction<'_>,
    alert: Event,
    quiet_until: Timestamp,
) -> Result<(), Error> {
    let host = alert.host.as_ref().map_or("", |host| host.as_str());
    let key = format!("{}\n{host}", alert.reason.as_deref().unwrap_or_default());
    if transaction.get::<Warned>(&key)?.is_none() {
        transaction.put(&key, &Warned, quiet_until);
        transaction.record(alert);
    }
    Ok(())
}

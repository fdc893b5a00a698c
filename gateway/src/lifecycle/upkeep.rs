//! What a gateway does unasked. Every gateway of a cluster does all of it; the store's order makes
//! that harmless.

use std::{sync::Arc, time::Duration};

use avouch_policy::{Hosts, Record};
use avouch_protocol::{Span, Timestamp};
use avouch_store::{Event, EventFilter, Kind, Reads, StoreError, Transaction, Urgency, background};
use tokio::time::{Instant, MissedTickBehavior, interval};

use crate::{
    alerts::warnings::warn,
    cluster::{clock::Clock, heartbeat::Heartbeat},
    directory::deadlines,
    gateway::Gateway,
    guesses::turns::{OpenTurn, lapse_turns},
    hosts::{absences, description::release_addresses},
    keys::rotation::{self, NOTICE},
    lifecycle::upgrade,
    officers::credentials,
    passwords::ends::record_ends,
    serve::agents::call::record_refusal,
    sync::hold::ScimHealth,
};

const EVERY: Duration = Duration::from_millis(500);

/// Its own command is usually still at it, and two at once would hold logins up for longer.
const LEFT_FOR: Duration = Duration::from_secs(30);

/// By then every live agent has found a gateway that was restarted.
const ALL_BACK_AFTER: Duration = Duration::from_secs(60);

/// Between two searches for hosts that are gone.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Chores that look at every host run once in this many rounds.
const SELDOM: u64 = 120;

/// The charts are brought up to date once in this many rounds.
const STATISTICS_EVERY: u64 = 10;

pub(crate) async fn run(gateway: Arc<Gateway>) {
    let mut ticks = interval(EVERY);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for number in 0.. {
        ticks.tick().await;
        gateway.note_chore("upkeep", round(&gateway, number % SELDOM == 0).await);
        gateway.metrics.set_store_up(gateway.store.takes_writes());
        if number % STATISTICS_EVERY == 0 {
            gateway.note_chore("saving statistics", gateway.statistics.flush(&gateway.store).await);
        }
    }
}

/// No gateway saw the hosts leave that went while this one was down.
pub(crate) async fn release_addresses_after_start(gateway: Arc<Gateway>) {
    tokio::time::sleep(ALL_BACK_AFTER).await;
    loop {
        let released = release_addresses(&gateway).await;
        let is_done = released.is_ok();
        gateway.note_chore("releasing the addresses of hosts that are gone", released);
        if is_done {
            return;
        }
        tokio::time::sleep(ALL_BACK_AFTER).await;
    }
}

/// For a large change whose command or gateway has died.
pub(crate) async fn keep_unstaged(gateway: Arc<Gateway>) {
    loop {
        gateway.note_chore("finishing a large change", gateway.store.unstage_all().await);
        tokio::time::sleep(LEFT_FOR).await;
    }
}

/// Looks ten times within the shortest `--forget-after`, and not at all in a fleet that has none.
pub(crate) async fn keep_absences_tended(gateway: Arc<Gateway>) {
    let (mut serving_since, mut looked) = (Instant::now(), Instant::now());
    let (mut changes, mut shortest) = (gateway.store.watch_directory(), None);
    changes.mark_changed();
    loop {
        tokio::time::sleep(2 * EVERY).await;
        if !gateway.store.takes_writes() || !Clock::of(&gateway.store).is_ok_and(Clock::is_trusted)
        {
            serving_since = Instant::now();
        }
        if changes.has_changed().is_ok_and(|it| it) {
            let directory = changes.borrow_and_update().clone();
            shortest = directory.hosts.values().flat_map(|it| it.forget_after).min();
        }
        if shortest.is_some_and(|it| looked.elapsed() >= LONGEST_PAUSE.min(it.duration() / 10)) {
            let served = Span::from_millis(serving_since.elapsed().as_millis() as i64);
            let tended = absences::tend(&gateway.store, served).await;
            gateway.note_chore("looking for hosts that are gone", tended);
            looked = Instant::now();
        }
    }
}

/// Apart from the rounds, since it waits behind officers' searches of the audit.
pub(crate) async fn keep_sinks_measured(gateway: Arc<Gateway>) {
    loop {
        let statuses = gateway.settings.alerts.statuses(&gateway.store).await;
        statuses.iter().flatten().for_each(|status| gateway.metrics.set_sink(status));
        tokio::time::sleep(4 * EVERY).await;
    }
}

pub(crate) async fn round(gateway: &Arc<Gateway>, is_thorough: bool) -> Result<(), StoreError> {
    gateway.wait_cache.forget_stale();
    gateway.ticket_budgets.forget_whole(Timestamp::now());
    record_counted_refusals(gateway).await?;
    // A halt or a full disk may have kept it from being done at the start.
    gateway.note_chore(upgrade::CHORE, upgrade::run(&gateway.store).await);
    let clock = Clock::of(&gateway.store)?;
    let shared = gateway.clone();
    let mut survey = None;
    if is_thorough {
        let (now, directory) = (gateway.store.now().await?, gateway.store.directory());
        let look =
            move || (deadlines::due_for_revalidation(&directory, now), ScimHealth::of(&directory));
        survey = Some(background::spawn(look).await?);
    }
    let chores = move |transaction: &mut Transaction<'_>| {
        transaction.read_for_upkeep::<OpenTurn>()?;
        deadlines::try_to_expire(transaction)?;
        crate::approvals::change_request::turn_on(transaction, shared.settings.second_officer)?;
        lapse_turns(&shared, transaction)?;
        shared.beat(transaction)?;
        sign_in_time(&shared, transaction)?;
        // What follows cannot be undone.
        if !clock.is_trusted() {
            return Ok(());
        }
        rotation::tend(transaction, &shared.settings)?;
        if let Some((due, scim)) = survey {
            forget_revoked_keys(transaction)?;
            credentials::warn_of_ends(transaction)?;
            scim.remind(transaction)?;
            deadlines::revalidate(transaction, &due, &shared.settings.revalidation)?;
            warn_of_expiries(&shared, transaction)?;
            record_ends(transaction, &shared.settings.passwords.lifetimes())?;
        }
        transaction.sweep()
    };
    let name = gateway.member.name.clone();
    let reads: Reads = Box::new(move |prefetch| prefetch.want::<Heartbeat>(name.as_str()));
    gateway.store.write_reading(Urgency::Normal, Some(reads), chores).await?;
    prune(gateway, clock).await
}

/// Counts that cannot be written are kept for the next try.
pub(crate) async fn record_counted_refusals(gateway: &Gateway) -> Result<(), StoreError> {
    let counted = gateway.refusal_counter.take(Timestamp::now());
    if counted.is_empty() {
        return Ok(());
    }
    let events = counted.clone();
    let written = gateway.store.write(move |transaction| {
        events.into_iter().try_for_each(|event| record_refusal(transaction, None, event).map(drop))
    });
    written
        .await
        .inspect_err(|_| counted.into_iter().for_each(|event| gateway.refusal_counter.count(event)))
}

/// The audit is cut at a checkpoint, since a verifier can start only at one.
async fn prune(gateway: &Gateway, clock: Clock) -> Result<(), StoreError> {
    let Some(retention) = gateway.settings.audit.retention else { return Ok(()) };
    let until = gateway.store.now().await? - retention;
    if !clock.is_trusted() {
        return Ok(());
    }
    let filter =
        EventFilter { kind: Some(Kind::Checkpoint), until: Some(until), ..EventFilter::default() };
    let found = gateway.store.read(move |reader| reader.search(&filter, None, 1)).await?;
    let Some(cut) = found.first().map(|checkpoint| checkpoint.id()).transpose()? else {
        return Ok(());
    };
    let job = move |transaction: &mut Transaction<'_>| {
        // Each cut adds a checkpoint, so one that removed only a checkpoint would never end.
        if cut > transaction.head().first + 2 && is_signed_before(transaction, cut, until)? {
            transaction.prune(cut);
        }
        Ok(())
    };
    gateway.store.write(job).await
}

/// A search goes by columns that whoever can write to the database could backdate.
fn is_signed_before(
    transaction: &mut Transaction<'_>,
    id: u64,
    until: Timestamp,
) -> Result<bool, StoreError> {
    let key = transaction.directory().keyring.audit_key_at(id);
    Ok(transaction.event(id)?.is_some_and(|Event { time, checkpoint, .. }| {
        time < until && checkpoint.is_some_and(|it| it.key == key && it.is_signed(id, time))
    }))
}

fn forget_revoked_keys(transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
    let (directory, now) = (transaction.directory(), transaction.now);
    let mut expired = directory.revoked_keys.values().filter(|ssh| !ssh.is_live(now));
    expired.try_for_each(|ssh| transaction.unset(Record::RevokedKey(*ssh)))
}

fn sign_in_time(gateway: &Gateway, transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
    let head = transaction.head();
    if head.last > head.checkpoint {
        let signed = transaction.event(head.checkpoint)?.map(|checkpoint| checkpoint.time);
        if signed.is_none_or(|at| {
            (transaction.now - at).abs() >= gateway.settings.audit.checkpoint_every
        }) {
            transaction.checkpoint();
        }
    }
    Ok(())
}

/// No certificate may expire by surprise.
fn warn_of_expiries(
    gateway: &Gateway,
    transaction: &mut Transaction<'_>,
) -> Result<(), StoreError> {
    let (directory, now) = (transaction.directory(), transaction.now);
    let expires = directory.keyring.issuing_expires();
    let is_rotating = directory.keyring.stage().is_some_and(|(_, at)| now - at < Span::days(7));
    if expires - now < NOTICE && !is_rotating {
        let message = format!(
            "the issuing authority expires at {}, and cannot be replaced without an officer; \
             see `avouch pki status`",
            expires.readable()
        );
        warn(transaction, "", Event::alert("authority-expiring", message), now + Span::days(7))?;
    }
    let grace = gateway.settings.renewal_grace;
    for host in directory.hosts_among(&Hosts::All) {
        let end = host.expires + grace;
        if (end - Span::from_millis(grace.millis() / 4)..end).contains(&now) {
            let (name, by) = (&host.name, end.readable());
            let message =
                format!("{name} must come back by {by}, or it will need a new invitation");
            let alert = Event::alert("grace-ending", message);
            warn(transaction, name.as_str(), Event { host: Some(name.clone()), ..alert }, end)?;
        }
    }
    Ok(())
}

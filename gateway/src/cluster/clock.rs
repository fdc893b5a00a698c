//! Whether the gateway's clock may be acted on for good.
//!
//! The store keeps the latest time that was trusted. A clock that is far past it has either jumped, or
//! follows an outage. It is trusted once most hosts have connected and agreed with it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use avouch_policy::Hosts;
use avouch_protocol::{Span, Timestamp};
use avouch_store::{Event, Store, StoreError, Transaction, state};
use serde::{Deserialize, Serialize};

use crate::{
    gateway::Gateway,
    hosts::presence::{MAX_CLOCK_OFFSET, Presences},
};

const LOOK_EVERY: Duration = Duration::from_secs(1);
const NOTE_EVERY: Span = Span::minutes(10);
const LONGEST_STEP: Span = Span::minutes(60);

/// While grants are kept that may have run out, no login is decided. So that cannot last long.
const GRANTS_KEPT_FOR: Span = Span::minutes(10);

/// After an outage, no alert is raised while hosts may still be on their way.
const TIME_TO_RETURN: Span = Span::minutes(2);

/// Most hosts may be gone for good.
const LONGEST_DOUBT: Span = Span::days(1);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Clock {
    pub(crate) trusted: Timestamp,
    pub(crate) doubt: Option<Doubt>,
}
state!(Clock = "clock");

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Doubt {
    since: Timestamp,
    /// Hosts that do not agree were connected, so it was no outage.
    is_jump: bool,
    is_told: bool,
}

impl Clock {
    pub(crate) fn of(store: &Store) -> Result<Self, StoreError> {
        let first = Self { trusted: Timestamp::now(), doubt: None };
        Ok(store.lately("")?.unwrap_or(first))
    }

    /// Rotation, retention and forgetting wait for this.
    pub(crate) fn is_trusted(self) -> bool {
        Timestamp::now() < self.trusted + LONGEST_STEP
    }

    pub(crate) fn ends_grants(self) -> bool {
        let is_outage = self.doubt.is_some_and(|doubt| !doubt.is_jump);
        self.is_trusted() || is_outage || self.has_been_doubted_for(GRANTS_KEPT_FOR)
    }

    fn has_been_doubted_for(self, time: Span) -> bool {
        self.doubt.is_some_and(|doubt| Timestamp::now() - doubt.since > time)
    }

    pub(crate) fn problem(self) -> Option<String> {
        let (trusted, now) = (self.trusted.readable(), Timestamp::now().readable());
        (!self.is_trusted()).then(|| {
            format!(
                "the gateway's clock has gone from {trusted} to {now}, and most hosts have not borne that out; \
                 if it is wrong, set it. Until then nothing is rotated, pruned or forgotten"
            )
        })
    }
}

pub(crate) async fn keep_judged(gateway: Arc<Gateway>) {
    let mut last_trusted = None;
    loop {
        // On a full disk the time is not noted, and yet this gateway knows that it has not jumped.
        let is_steady = last_trusted.is_some_and(|(instant, time): (Instant, Timestamp)| {
            Timestamp::now() < time + Span::from(instant.elapsed()) + NOTE_EVERY
        });
        let judged = judge(&gateway.store.despite_halt(), is_steady).await;
        gateway.note_chore("checking the clock", judged);
        let now = (Instant::now(), Timestamp::now());
        if Clock::of(&gateway.store).is_ok_and(Clock::is_trusted) {
            last_trusted = Some(now);
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

pub(crate) async fn judge(store: &Store, is_steady: bool) -> Result<(), StoreError> {
    let (known, now) = (store.lately::<Clock>("")?, Timestamp::now());
    let (clock, trusted) = (Clock::of(store)?, Clock { trusted: now, doubt: None });
    if clock.is_trusted() || is_steady {
        let is_noted =
            known.is_some() && clock.doubt.is_none() && (now - clock.trusted).abs() < NOTE_EVERY;
        return if is_noted { Ok(()) } else { note(store, trusted, None).await };
    }
    let votes = Votes::of(store, clock, now).await?;
    if votes.agreeing * 2 > votes.all || votes.all == 0 || clock.has_been_doubted_for(LONGEST_DOUBT)
    {
        return note(store, trusted, None).await;
    }
    let first = Doubt { since: now, is_jump: votes.stayed_connected > 0, is_told: false };
    let doubt = clock.doubt.unwrap_or(first);
    let tells = !doubt.is_told && (doubt.is_jump || clock.has_been_doubted_for(TIME_TO_RETURN));
    if clock.doubt.is_some() && !tells {
        return Ok(());
    }
    let alert =
        clock.problem().filter(|_| tells).map(|problem| Event::alert("clock-jumped", problem));
    note(store, Clock { doubt: Some(Doubt { is_told: tells, ..doubt }), ..clock }, alert).await
}

async fn note(store: &Store, clock: Clock, alert: Option<Event>) -> Result<(), StoreError> {
    let job = move |transaction: &mut Transaction<'_>| {
        transaction.put("", &clock, Timestamp::MAX);
        if let Some(alert) = alert {
            transaction.record(alert);
        }
        Ok(())
    };
    store.write(job).await
}

struct Votes {
    all: usize,
    agreeing: usize,
    stayed_connected: usize,
}

impl Votes {
    /// Of the hosts that were in use when the clock was last trusted.
    async fn of(store: &Store, clock: Clock, now: Timestamp) -> Result<Self, StoreError> {
        let (directory, presences) =
            (store.directory(), Presences::read_as_of(store, clock.trusted).await?);
        let hosts =
            || directory.hosts_among(&Hosts::All).filter(|host| host.expires > clock.trusted);
        let step = clock.trusted + LONGEST_STEP;
        let mut votes = Self { all: hosts().count(), agreeing: 0, stayed_connected: 0 };
        for host in hosts() {
            let Some(greeting) = presences.get(host.id).and_then(|known| known.greeting.as_ref())
            else {
                continue;
            };
            let is_recent = (step..now + MAX_CLOCK_OFFSET).contains(&greeting.time);
            let agrees = Span::from_millis(greeting.clock_offset).abs() <= MAX_CLOCK_OFFSET;
            let was_there = greeting.left > Some(step) || presences.is_connected(host.id, now);
            votes.agreeing += usize::from(is_recent && agrees);
            votes.stayed_connected += usize::from(was_there && !(is_recent && agrees));
        }
        Ok(votes)
    }
}

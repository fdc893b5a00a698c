//! Whether the gateway's clock may be acted on for good.
//!
//! The store keeps the latest time that was trusted. A clock that is far past it has either jumped, or
//! follows an outage. It is trusted once most hosts have connected and agreed with it.

use std::{sync::Arc, time::Duration};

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
    loop {
        gateway.note_chore("checking the clock", judge(&gateway.store).await);
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

pub(crate) async fn judge(store: &Store) -> Result<(), StoreError> {
    let (known, now) = (store.lately::<Clock>("")?, Timestamp::now());
    let clock = Clock::of(store)?;
    let mut alert = None;
    let next = if clock.is_trusted() {
        if known.is_some() && clock.doubt.is_none() && (now - clock.trusted).abs() < NOTE_EVERY {
            return Ok(());
        }
        Clock { trusted: now, doubt: None }
    } else {
        let votes = Votes::of(store, clock, now).await?;
        if votes.agreeing * 2 > votes.all
            || votes.all == 0
            || clock.has_been_doubted_for(LONGEST_DOUBT)
        {
            Clock { trusted: now, doubt: None }
        } else if clock.doubt.is_none() {
            alert = clock.problem().map(|problem| Event::alert("clock-jumped", problem));
            Clock {
                doubt: Some(Doubt { since: now, is_jump: votes.stayed_connected > 0 }),
                ..clock
            }
        } else {
            return Ok(());
        }
    };
    let note = move |transaction: &mut Transaction<'_>| {
        transaction.put("", &next, Timestamp::MAX);
        alert.map(|alert| transaction.record(alert));
        Ok(())
    };
    store.write(note).await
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

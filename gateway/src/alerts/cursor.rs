//! A sink's place in the audit, and how its deliveries have gone. All gateways share it.

use avouch_protocol::{HostName, Span, Timestamp};
use avouch_store::{Event, Kind, Transaction, state};
use serde::{Deserialize, Serialize};

use crate::alerts::{
    failure::{Failure, FailureKind},
    message::Feed,
};

/// If a gateway dies while it delivers, another takes over after this long.
pub(crate) const LEASE: Span = Span::seconds(20);

/// People get this many messages at once, and after that one summary in each interval.
const BURST: i64 = 5;
const INTERVAL: Span = Span::seconds(10);

/// A longer `Retry-After` is taken for a mistake.
const LONGEST_WAIT: Span = Span::days(1);

const ALERT_AGAIN_AFTER: Span = Span::minutes(60);

pub(crate) const UNDELIVERABLE: &str = "undeliverable";

#[derive(Default, Clone, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Cursor {
    pub(crate) delivered: u64,
    /// The last event of a message that has been tried, so that a retry sends the same one.
    pub(crate) trying: Option<u64>,
    pub(crate) lease: Option<(HostName, Timestamp)>,
    /// When a whole burst will be allowed again.
    calm: Timestamp,
    /// The sink has asked to be left alone until then.
    not_before: Timestamp,
    pub(crate) last_delivery: Option<Timestamp>,
    pub(crate) last_error: Option<(Timestamp, String)>,
    /// Tries that have failed since the last delivery.
    pub(crate) failures: u32,
    /// How many events or letters it has refused for good.
    pub(crate) set_aside: u64,
    alerted: Timestamp,
}
state!(Cursor = "sink");

/// The right to deliver what follows the event `after`.
pub(crate) struct Claim {
    pub(crate) after: u64,
    pub(crate) until: Option<u64>,
    pub(crate) messages_allowed: i64,
}

impl Cursor {
    pub(crate) fn claim(&mut self, me: &HostName, now: Timestamp, feed: Feed) -> Option<Claim> {
        let owed = (self.calm - now).millis().max(0) + INTERVAL.millis() - 1;
        let messages_allowed = BURST - owed / INTERVAL.millis();
        let is_anothers =
            self.lease.as_ref().is_some_and(|(holder, until)| holder != me && *until > now);
        let is_too_soon =
            self.not_before > now || (feed == Feed::Summarised && messages_allowed < 1);
        if is_anothers || is_too_soon {
            return None;
        }
        self.lease = Some((me.clone(), now + LEASE));
        Some(Claim { after: self.delivered, until: self.trying, messages_allowed })
    }

    /// Moves on past the event `end`.
    pub(crate) fn pass(&mut self, end: u64, now: Timestamp, feed: Feed) {
        if end > self.delivered {
            (self.delivered, self.trying) = (end, None);
            if feed == Feed::Summarised {
                self.calm = self.calm.max(now) + INTERVAL;
            }
        }
    }

    pub(crate) fn note(&mut self, result: &Result<(), Failure>, now: Timestamp) {
        let Err(failure) = result else {
            return (self.last_delivery, self.failures) = (Some(now), 0);
        };
        self.last_error = Some((now, failure.to_string()));
        self.failures = self.failures.saturating_add(1);
        if let FailureKind::Wait(wait) = failure.kind {
            self.not_before = now + Span::from(wait.min(LONGEST_WAIT.duration()));
        }
    }

    /// Records that `lost` will never reach `sink`, and if `is_news` says so in an alert.
    pub(crate) fn set_aside(
        &mut self,
        transaction: &mut Transaction<'_>,
        (sink, why): (&str, &str),
        lost: Event,
        is_news: bool,
    ) {
        let message = format!("{sink} does not take a message, which is set aside: {why}");
        self.set_aside += lost.count.unwrap_or(1);
        let said = Event::alert(UNDELIVERABLE, message);
        let cause = Some(transaction.record(Event {
            kind: Kind::Lost,
            reason: said.reason.clone(),
            message: said.message.clone(),
            ..lost
        }));
        if is_news && transaction.now - self.alerted >= ALERT_AGAIN_AFTER {
            self.alerted = transaction.now;
            transaction.record(Event { cause, ..said });
        }
    }
}

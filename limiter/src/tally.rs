//! What is known of one port, or of one lane of one user.

use std::collections::BTreeSet;

use avouch_protocol::{HostName, Id, Span, Timestamp, view::GuessLimits};
use serde::{Deserialize, Serialize};

/// A turn with no result after this long counts as a failure.
pub const TURN_LENGTH: Span = Span::seconds(10);

/// What is dated further ahead than this shows that the clock has been set back, and holds no one up.
pub(crate) const CLOCK_SLACK: Span = Span::seconds(2);

/// Far more than it takes to reach any longest wait.
const MAX_FAILURES: usize = 64;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    /// Oldest first.
    failures: Vec<Mark>,
    /// The guess being checked, marked with the time at which its turn ends.
    turn: Option<(Id, Mark)>,
}

/// Whose failure it is, and which host said so.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub(crate) time: Timestamp,
    pub(crate) host: HostName,
    pub(crate) user: String,
}

impl Tally {
    /// Brings the tally up to `now`: an overdue turn fails, and old failures are forgotten.
    pub fn settle(&mut self, limits: &GuessLimits, now: Timestamp) {
        if let Some((_, overdue)) = self.turn.take_if(|(_, mark)| mark.time <= now) {
            self.fail(overdue);
        }
        self.turn.take_if(|(_, ends)| ends.time > now + TURN_LENGTH + CLOCK_SLACK);
        self.failures
            .retain(|mark| mark.time + limits.forget_after > now && mark.time <= now + CLOCK_SLACK);
    }

    pub fn failures(&self) -> usize {
        self.failures.len()
    }

    /// After the n-th failure, `first_wait` × 2^(n-1), up to `longest_wait`.
    pub fn next_turn(&self, limits: &GuessLimits) -> Timestamp {
        let Some(last) = self.failures.last() else { return Timestamp::default() };
        let factor = 1_i64 << (self.failures.len() - 1).min(62);
        let wait = Span::from_millis(limits.first_wait.millis().saturating_mul(factor));
        last.time + wait.min(limits.longest_wait)
    }

    /// When this tally is the same as none.
    pub fn expires(&self, limits: &GuessLimits) -> Timestamp {
        let marks = self.failures.iter().chain(self.turn.as_ref().map(|(_, mark)| mark));
        marks.map(|mark| mark.time + limits.forget_after).max().unwrap_or_default()
    }

    /// Forgets every failure, and returns how many there were.
    pub fn pardon(&mut self) -> usize {
        std::mem::take(&mut self.failures).len()
    }

    pub(crate) fn is_taken(&self) -> bool {
        self.turn.is_some()
    }

    pub(crate) fn take(&mut self, id: Id, ends: Mark) {
        self.turn = Some((id, ends));
    }

    /// Returns whether `id` still held the turn.
    pub(crate) fn release(&mut self, id: &Id) -> bool {
        self.turn.take_if(|(holder, _)| holder == id).is_some()
    }

    pub(crate) fn fail(&mut self, mark: Mark) {
        if self.failures.len() >= MAX_FAILURES {
            // A host's own marks make way first, so that it cannot push out the others'.
            let like =
                self.failures.iter().position(|old| old.host == mark.host && old.user == mark.user);
            let own = like.or_else(|| self.failures.iter().position(|old| old.host == mark.host));
            self.failures.remove(own.unwrap_or(0));
        }
        let at = self.failures.partition_point(|old| old.time <= mark.time);
        self.failures.insert(at, mark);
    }

    /// The hosts on whose word its failures are known.
    pub(crate) fn witnesses(&self) -> BTreeSet<HostName> {
        self.failures.iter().map(|mark| mark.host.clone()).collect()
    }

    pub(crate) fn disregard(&mut self, host: &HostName) {
        self.failures.retain(|mark| mark.host != *host);
    }

    pub(crate) fn clear(&mut self, host: &HostName, user: &str) {
        self.failures.retain(|mark| mark.host != *host || mark.user != user);
    }
}

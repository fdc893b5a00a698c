//! A password's life cycle (CSC-STD-002-85, sections 4.1.2, 4.2.2 and E.2).

use avouch_protocol::{Span, Timestamp};
use serde::{Deserialize, Serialize};

/// What has happened to one password.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Life {
    pub set: Timestamp,
    /// An officer caused it, so someone else may know it.
    pub is_initial: bool,
    /// Its first use, by which the person acknowledged it.
    pub first_used: Option<Timestamp>,
    pub is_compromised: bool,
    /// Over its whole life.
    pub failures: u32,
}

#[derive(Debug, Clone)]
pub struct Lifetimes {
    /// Then it is locked.
    pub lifetime: Option<Span>,
    /// For this last part of its life it is expired, and for `warning` before that it is expiring.
    pub grace: Span,
    pub warning: Span,
    /// An initial password that is not used in this time lapses.
    pub first_use: Span,
    pub expire_after_failures: Option<u32>,
    pub lock_after_failures: Option<u32>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Good,
    /// It works, with a warning.
    Expiring,
    /// It works only to be changed.
    Expired,
    /// The same, and only with a second factor.
    Compromised,
    /// An officer must reset it.
    Lapsed,
    Locked,
}

impl Life {
    pub fn state(&self, rules: &Lifetimes, now: Timestamp) -> State {
        let has_failed = |limit: Option<u32>| limit.is_some_and(|limit| self.failures >= limit);
        let is_due = |early: Span| self.expires(rules).is_some_and(|expiry| expiry - early <= now);
        match () {
            () if self.is_initial
                && self.first_used.is_none()
                && self.set + rules.first_use <= now =>
            {
                State::Lapsed
            }
            () if rules.lifetime.is_some_and(|life| self.set + life <= now) => State::Locked,
            () if has_failed(rules.lock_after_failures) => State::Locked,
            () if self.is_compromised => State::Compromised,
            () if self.is_initial
                || is_due(Span::ZERO)
                || has_failed(rules.expire_after_failures) =>
            {
                State::Expired
            }
            () if is_due(rules.warning) => State::Expiring,
            () => State::Good,
        }
    }

    /// However the settings are combined, a new password is good for half of its life.
    pub fn expires(&self, rules: &Lifetimes) -> Option<Timestamp> {
        rules
            .lifetime
            .map(|life| self.set + life - rules.grace.min(Span::from_millis(life.millis() / 2)))
    }
}

#[cfg(test)]
mod tests {
    use State::*;

    use super::*;

    const RULES: Lifetimes = Lifetimes {
        lifetime: Some(Span::days(365)),
        grace: Span::days(30),
        warning: Span::days(14),
        first_use: Span::days(7),
        expire_after_failures: Some(100),
        lock_after_failures: Some(500),
    };

    fn on_day(life: &Life, day: i64) -> State {
        life.state(&RULES, life.set + Span::days(day))
    }

    #[test]
    fn a_password_is_warned_of_then_expires_then_locks() {
        let states = [0, 320, 321, 334, 335, 364, 365].map(|day| on_day(&Life::default(), day));
        assert_eq!(states, [Good, Good, Expiring, Expiring, Expired, Expired, Locked]);
        assert_eq!(
            Life::default().state(&Lifetimes { lifetime: None, ..RULES }, Timestamp::MAX),
            Good
        );
    }

    #[test]
    fn an_initial_password_starts_expired_and_lapses_unless_it_is_used() {
        let initial = Life { is_initial: true, ..Life::default() };
        assert_eq!([0, 6, 7].map(|day| on_day(&initial, day)), [Expired, Expired, Lapsed]);
        assert_eq!(on_day(&Life { first_used: Some(initial.set), ..initial }, 7), Expired);
    }

    #[test]
    fn failures_expire_and_then_lock_it() {
        let states =
            [99, 100, 499, 500].map(|failures| on_day(&Life { failures, ..Life::default() }, 0));
        assert_eq!(states, [Good, Expired, Expired, Locked]);
    }
}

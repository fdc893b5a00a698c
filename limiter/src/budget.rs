//! A steady rate with room for a burst: the generic cell rate algorithm.

use avouch_protocol::Timestamp;
use serde::{Deserialize, Serialize};

use crate::tally::CLOCK_SLACK;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Budget {
    pub per_second: std::num::NonZeroU32,
    pub burst: std::num::NonZeroU32,
}

/// How much of a budget is used: the microsecond at which it will be whole again.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spent(i64);

impl Budget {
    pub const fn new(per_second: u32, burst: u32) -> Self {
        const fn at_least_one(n: u32) -> std::num::NonZeroU32 {
            std::num::NonZeroU32::MIN.saturating_add(n.saturating_sub(1))
        }
        Self { per_second: at_least_one(per_second), burst: at_least_one(burst) }
    }

    /// The state after one more use, or `None` if that is over the budget.
    pub fn spend(self, spent: Spent, now: Timestamp) -> Option<Spent> {
        let now = now.millis() * 1000;
        let cost = (1_000_000 / i64::from(self.per_second.get())).max(1);
        let all = cost * i64::from(self.burst.get());
        let is_possible = spent.0 <= now + all + CLOCK_SLACK.millis() * 1000;
        let whole_again = if is_possible { spent.0.max(now) } else { now } + cost;
        (whole_again - now <= all).then_some(Spent(whole_again))
    }
}

impl Spent {
    /// When this state is the same as none.
    pub fn expires(self) -> Timestamp {
        Timestamp::from_millis(self.0 / 1000 + 1)
    }
}

#[cfg(test)]
mod tests {
    use avouch_protocol::Span;

    use super::*;

    #[test]
    fn a_budget_gives_its_burst_and_then_its_rate() {
        let (budget, start) = (Budget::new(10, 50), Timestamp::from_millis(1_000_000));
        let mut spent = Spent::default();
        let mut drain = |now| {
            std::iter::from_fn(|| budget.spend(spent, now).inspect(|next| spent = *next)).count()
        };
        assert_eq!(drain(start), 50);
        assert_eq!(drain(start + Span::from_millis(99)), 0);
        assert_eq!(drain(start + Span::seconds(2)), 20);
        assert_eq!(drain(start + Span::days(1)), 50);
        assert_eq!(drain(start + Span::days(1) - Span::seconds(1)), 0);
        assert_eq!(drain(start + Span::days(1) - Span::minutes(3)), 50);
    }
}

//! How many tickets each port and each person has lately had from this gateway.
//!
//! These only shield the store from a flood, so each gateway counts alone, and in memory.

use avouch_limiter::{Budget, Spent};
use avouch_protocol::{PersonId, Port, Refusal, Timestamp};
use dashmap::DashMap;

#[derive(PartialEq, Eq, Hash)]
pub(crate) enum Spender {
    Port(Port),
    Person(PersonId),
}

#[derive(Default)]
pub(crate) struct TicketBudgets(DashMap<Spender, Spent>);

impl TicketBudgets {
    pub(crate) fn spend(
        &self,
        who: Spender,
        budget: Budget,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let mut spent = self.0.entry(who).or_default();
        *spent = budget.spend(*spent, now).ok_or(Refusal::Throttled)?;
        Ok(())
    }

    pub(crate) fn forget_whole(&self, now: Timestamp) {
        self.0.retain(|_, spent| spent.expires() > now);
    }
}

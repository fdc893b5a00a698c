//! Limits on login attempts (CSC-STD-002-85, section 4.3.4).
//!
//! Time and stored state go in and decisions come out; nothing here touches a clock, a socket or
//! a disk. The gateway applies these limits to the fleet, and an agent without a gateway applies
//! the same ones to its host.

mod budget;
mod counter;
mod guess;
#[cfg(test)]
mod model;
mod streak;
mod tally;

pub use budget::{Budget, Spent};
pub use counter::Counter;
pub use guess::{Checker, Guess, Lane, Ledger, Limiter, TallyKey, Turn, Verdict};
pub use streak::Streak;
pub use tally::{TURN_LENGTH, Tally};

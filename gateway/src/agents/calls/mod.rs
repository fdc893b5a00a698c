//! A file for each thing that an agent asks.

mod allowance;
pub(crate) mod call;
pub(crate) mod commands;
pub(crate) mod description;
pub(crate) mod enrolment;
pub(crate) mod greeting;
mod hello;
pub(crate) mod inventory;
mod logins;
pub(crate) mod own;
pub(crate) mod passwords;
pub(crate) mod reads;
mod redeem;
mod reports;
mod signed_in;
mod sudo;
pub(crate) mod tickets;
pub(crate) mod turns;
pub(crate) mod vouch;
pub(crate) mod watch;

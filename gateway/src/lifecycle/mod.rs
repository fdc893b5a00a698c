//! Setting a gateway up, opening it, running it, and its upkeep.

pub(crate) mod check;
pub(crate) mod daemon;
pub(crate) mod folder;
pub(crate) mod pending_requests;
pub mod setup;
pub(crate) mod startup;
pub(crate) mod upgrade;
pub(crate) mod upkeep;
pub(crate) mod waiting;

//! Avouch itself, driven only through its command line, as an operator would.

mod agent;
mod gateway;
mod standard;

pub use agent::Agent;
pub use gateway::Gateway;
pub use standard::{Standard, standard, standard_with};

//! Avouch itself, driven only through its command line, as an operator would.

mod agent;
mod cluster;
mod demo;
mod gateway;
mod load;
mod standard;
mod systemd;

pub use agent::Agent;
pub use cluster::{DATABASE, cluster};
pub use demo::Demo;
pub use gateway::Gateway;
pub use load::Logins;
pub use standard::{Standard, standard, standard_with};

//! The gateway: it decides who may go where, limits attempts, and keeps the audit.
//!
//! Agents' requests come in through `server`, are answered in `requests` by the rules of
//! `decision` and `limits`, and are made durable by `store`. Officers' commands come in through
//! `admin`.

pub mod admin;
mod alerts;
mod audit;
mod daemon;
mod decision;
mod directory;
mod limits;
mod node;
mod outbound;
mod requests;
mod rotation;
mod server;
mod settings;
pub mod setup;
mod store;
#[cfg(test)]
mod tests;
mod upkeep;
mod views;

pub use audit::{Anchor, Fault, Filter, Summary, Verifier};
pub use daemon::run;
pub use directory::{Accounts, Label};

use crate::{
    directory::Member,
    limits::{Blocked, Floods},
    settings::Settings,
    store::Store,
    views::Views,
};

/// What the parts of one gateway share.
struct Gateway {
    member: Member,
    settings: Settings,
    store: Store,
    views: Views,
    floods: Floods,
    blocked: Blocked,
}

impl Gateway {
    fn new(member: Member, settings: Settings, store: Store) -> Self {
        let (views, floods, blocked) = Default::default();
        Self { member, settings, store, views, floods, blocked }
    }
}

//! The gateway daemon, with a folder for each feature.
//!
//! It decides with `avouch-policy` and commits with `avouch-store`. Agents' calls come in through
//! `serve::agents`, and officers' commands through `admin`.

pub mod admin;
mod alerts;
mod approvals;
mod audit;
mod cluster;
mod directory;
mod emergency;
mod files;
mod gateway;
mod groups;
mod guesses;
mod hosts;
mod keys;
mod lifecycle;
mod limits;
mod locks;
mod logins;
mod officers;
mod passwords;
mod people;
mod review;
mod rules;
mod scim;
mod serve;
mod settings;
mod sign_in;
mod sync;
#[cfg(test)]
mod tests;
mod views;

pub use avouch_policy::{Accounts, Details, Label, Rank};
pub use avouch_store::{Anchor, Fault, Summary, Verifier};

pub use self::{
    audit::filter::Filter,
    files::{columns, spreadsheet::Csv},
    lifecycle::{check::check_settings, daemon::run, setup},
};

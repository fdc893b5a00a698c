//! What officers ask. Each operation is a type and a function in `operations`, with one check of
//! permission in `execute`. The command line and the API are both made from those types.
//!
//! `changes` has the rules for changing people, links, rules and hosts, and `files` reads them from
//! CSV and TOML.

mod approval;
mod call;
pub mod changes;
mod client;
mod command;
mod execute;
mod files;
mod filter;
mod lookup;
mod mail;
mod operations;
mod options;
mod outcome;
mod page;
mod permission;
mod scim;
pub mod sign_ins;
pub mod socket;
pub mod startup;
mod sync;
pub mod upgrade;

pub use avouch_state::credentials;
use avouch_state::{actor, invitation};
use avouch_tables::spreadsheet;
pub use avouch_tables::spreadsheet::Csv;

pub use self::{
    actor::{Actor, Denied},
    changes::{deadlines::expire, hosts::revoked_ssh_keys},
    client::Client,
    command::Command,
    credentials::{CredentialKind, SESSION_LIFETIME, actor_of, sign_in, sign_out},
    execute::execute,
    filter::Filter,
    invitation::Invitation,
    operations::{
        access::AccessCommand,
        alerts::AlertCommand,
        audit::AuditQuery,
        bulk::BulkCommand,
        emergency::EmergencyCommand,
        explain::Explain,
        gateways::GatewayCommand,
        groups::GroupCommand,
        hosts::HostCommand,
        limits::LimitCommand,
        locks::ShutOut,
        overview::Overview,
        passwords::{CodeCommand, PasswordCommand},
        people::UserCommand,
        pki::PkiCommand,
        recovery::{KeyOptions, Reseal},
        requests::RequestCommand,
        roles::RoleCommand,
        rules::RuleCommand,
        tokens::TokenCommand,
    },
    options::{ChangeOptions, Why},
    outcome::{Layout, Outcome},
    scim::{ScimCall, ScimChange},
    socket::answer,
    startup::open,
    sync::hold::ScimHealth,
    sync::{SourceCommand, SyncOptions, keep_synced},
};

//! How a command reaches the gateway, is allowed, and is carried out.

pub(crate) mod call;
pub(crate) mod client;
pub(crate) mod command;
pub(crate) mod execute;
pub(crate) mod from_hosts;
pub(crate) mod options;
pub(crate) mod outcome;
pub(crate) mod page;
pub(crate) mod permission;
pub(crate) mod socket;

pub use crate::{
    admin::{
        client::Client,
        command::Command,
        options::{ChangeOptions, Why},
        outcome::{Layout, Outcome},
    },
    alerts::operations::AlertCommand,
    approvals::operations::RequestCommand,
    audit::{operations::AuditQuery, overview::Overview},
    cluster::{
        operations::GatewayCommand,
        reseal::{KeyOptions, Reseal},
    },
    emergency::operations::EmergencyCommand,
    files::operations::BulkCommand,
    groups::operations::GroupCommand,
    guesses::operations::LimitCommand,
    hosts::operations::HostCommand,
    keys::operations::PkiCommand,
    locks::operations::ShutOut,
    officers::{roles::RoleCommand, tokens::TokenCommand},
    passwords::operations::{CodeCommand, PasswordCommand},
    people::operations::UserCommand,
    review::{access::AccessCommand, explain::Explain},
    rules::operations::RuleCommand,
    sync::{SourceCommand, SyncOptions},
};

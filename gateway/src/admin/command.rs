//! Every operation, as one type.

use serde::{Deserialize, Serialize};

use crate::{
    alerts::operations::AlertCommand,
    approvals::operations::RequestCommand,
    audit::{operations::AuditQuery, overview::Overview},
    cluster::operations::GatewayCommand,
    emergency::operations::EmergencyCommand,
    files::operations::BulkCommand,
    groups::operations::GroupCommand,
    guesses::operations::LimitCommand,
    hosts::operations::HostCommand,
    keys::operations::PkiCommand,
    officers::{roles::RoleCommand, tokens::TokenCommand},
    passwords::operations::{CodeCommand, PasswordCommand},
    people::operations::UserCommand,
    review::{access::AccessCommand, explain::Explain},
    rules::operations::RuleCommand,
    sync::{SourceCommand, SyncOptions},
};

#[derive(clap::Parser, Serialize, Deserialize)]
#[command(no_binary_name = true)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Command {
    /// Say who you are to the gateway, and what you may do
    Me,
    /// Give a link that signs you in to the console, once
    Console,
    /// Count what has happened lately
    Overview(Overview),
    #[command(subcommand)]
    User(UserCommand),
    #[command(subcommand)]
    Group(GroupCommand),
    /// Make people and groups what the directory says, now
    Sync(SyncOptions),
    #[command(subcommand)]
    Source(SourceCommand),
    #[command(subcommand)]
    Access(AccessCommand),
    #[command(subcommand)]
    Emergency(EmergencyCommand),
    #[command(subcommand)]
    Host(HostCommand),
    #[command(subcommand)]
    Rule(RuleCommand),
    #[command(subcommand)]
    Request(RequestCommand),
    #[command(subcommand)]
    Role(RoleCommand),
    #[command(subcommand)]
    Token(TokenCommand),
    #[command(subcommand)]
    Directory(BulkCommand),
    #[command(subcommand)]
    Password(PasswordCommand),
    #[command(subcommand)]
    Code(CodeCommand),
    /// Say whether a login would be forwarded, and which link and rule decide
    Explain(Explain),
    #[command(subcommand)]
    Limit(LimitCommand),
    #[command(subcommand)]
    Pki(PkiCommand),
    #[command(subcommand)]
    Alert(AlertCommand),
    #[command(subcommand)]
    Gateway(GatewayCommand),
    #[command(subcommand)]
    Audit(AuditQuery),
}

impl Command {
    /// Whether it only takes access away, and so must work on a full disk.
    pub(crate) fn shuts_out(&self) -> bool {
        use HostCommand as Host;
        use UserCommand as User;
        matches!(
            self,
            Self::User(
                User::Lock(_)
                    | User::Retire(_)
                    | User::Unlink { .. }
                    | User::EndLogin { .. }
                    | User::SignOut { .. }
            ) | Self::Host(Host::Revoke { .. } | Host::Withdraw { .. })
                | Self::Rule(RuleCommand::Remove { .. })
                | Self::Role(RoleCommand::Remove(_))
                | Self::Group(GroupCommand::Leave(_) | GroupCommand::Unlink(_))
                | Self::Emergency(EmergencyCommand::Revoke { .. })
                | Self::Request(RequestCommand::End(_))
                | Self::Token(TokenCommand::Revoke { .. })
        )
    }
}

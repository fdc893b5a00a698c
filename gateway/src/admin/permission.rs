//! Who may give which command. A command that is not named here needs an officer.

use avouch_policy::Rank;
use avouch_protocol::Refusal;

use crate::{
    admin::command::Command,
    alerts::operations::AlertCommand,
    approvals::{operations::RequestCommand, second_officer::Waits},
    audit::operations::AuditQuery,
    cluster::operations::GatewayCommand,
    emergency::operations::EmergencyCommand,
    files::operations::BulkCommand,
    groups::operations::GroupCommand,
    guesses::operations::LimitCommand,
    hosts::operations::HostCommand,
    keys::operations::PkiCommand,
    officers::{
        actor::{Actor, Denied},
        roles::RoleCommand,
        tokens::TokenCommand,
    },
    passwords::{
        hosts::PasswordHostsCommand,
        operations::{CodeCommand, PasswordCommand},
    },
    people::operations::UserCommand,
    review::access::AccessCommand,
    rules::operations::RuleCommand,
};

impl Command {
    pub(crate) fn needs(&self, actor: &Actor) -> Rank {
        use HostCommand as Host;
        use PkiCommand as Pki;
        use UserCommand as User;
        match self {
            Self::Console | Self::Token(TokenCommand::Add { .. }) if actor.is_delegated => {
                Rank::Owner
            }
            Self::Gateway(GatewayCommand::Reseal(_) | GatewayCommand::ReplaceKey { .. }) => {
                Rank::Owner
            }
            // These carry the root's key.
            Self::Pki(Pki::ExportRoot | Pki::TakeRootOffline { .. })
            | Self::Pki(
                Pki::Rotate { root_key: Some(_), .. } | Pki::Rotate { new_root: Some(_), .. },
            ) => Rank::Owner,
            Self::Me
            | Self::Console
            | Self::Access(_)
            | Self::Request(RequestCommand::List(_))
            | Self::Password(PasswordCommand::Policy)
            | Self::Audit(AuditQuery::Search { .. }) => Rank::Member,
            Self::Request(RequestCommand::Show { .. }) => Rank::Auditor,
            // Each request says who may answer it. A token that was made only to read changes none.
            Self::Request(_) if actor.ceiling >= Rank::Officer => Rank::Member,
            Self::Overview(_)
            | Self::Explain(_)
            | Self::Audit(_)
            | Self::User(
                User::List(_) | User::Show { .. } | User::Logins { .. } | User::Due { .. },
            )
            | Self::Host(Host::List { .. } | Host::Show { .. } | Host::Invitations)
            | Self::Host(Host::Accounts { .. } | Host::Reach { .. })
            | Self::Rule(RuleCommand::List(_))
            | Self::Group(GroupCommand::List(_) | GroupCommand::Show { .. })
            | Self::Source(_)
            | Self::Emergency(EmergencyCommand::List)
            | Self::Role(RoleCommand::List)
            | Self::Token(TokenCommand::List)
            | Self::Directory(BulkCommand::Export | BulkCommand::Dump)
            | Self::Limit(LimitCommand::List)
            | Self::Password(
                PasswordCommand::List | PasswordCommand::Hosts(PasswordHostsCommand::Hosts),
            )
            | Self::Pki(Pki::Status)
            | Self::Alert(AlertCommand::List(_) | AlertCommand::Sinks)
            | Self::Gateway(GatewayCommand::List) => Rank::Auditor,
            _ => Rank::Officer,
        }
    }

    /// Whether it needs a second officer. A command that is not named here always does.
    pub(crate) fn waits(&self) -> Waits {
        use HostCommand as Host;
        use UserCommand as User;
        match self {
            Self::User(User::EndLogin { .. } | User::SignOut { .. })
            | Self::Host(Host::Revoke { .. } | Host::Withdraw { .. })
            | Self::Emergency(EmergencyCommand::Revoke { .. })
            | Self::Token(TokenCommand::Revoke { .. })
            | Self::Password(PasswordCommand::Compromised { .. } | PasswordCommand::RotateKey)
            | Self::Code(CodeCommand::Remove { .. })
            | Self::Console
            | Self::Alert(_)
            | Self::Pki(_)
            | Self::Gateway(_) => Waits::Never,
            Self::Sync(options) if !options.adopts() => Waits::Never,
            Self::User(User::Release { .. } | User::Bind { .. }) => Waits::Always,
            Self::User(_)
            | Self::Group(_)
            | Self::Rule(_)
            | Self::Role(_)
            | Self::Directory(_)
            | Self::Host(Host::Label { .. } | Host::Alias { .. }) => Waits::IfItWidens,
            Self::Token(_)
            | Self::Code(_)
            | Self::Emergency(_)
            | Self::Host(Host::Invite(_))
            | Self::Password(PasswordCommand::Reset(_)) => Waits::ForItsAsker,
            _ => Waits::Always,
        }
    }

    /// Someone without a role sees only their own history and access.
    pub(crate) fn confine_to(&mut self, actor: &Actor) -> Result<(), Denied> {
        let whose = match self {
            Self::Audit(AuditQuery::Search { filter, .. }) => &mut filter.person,
            Self::Access(AccessCommand::List(query)) => &mut query.user,
            _ => return Ok(()),
        };
        let own = actor.person().ok_or(Denied(Refusal::NoRole))?;
        let is_own = whose.get_or_insert_with(|| own.clone()) == own;
        is_own.then_some(()).ok_or(Denied(Refusal::NoRole))
    }
}

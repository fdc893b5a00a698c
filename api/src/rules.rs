//! `avouch rule`: who may go where.

use avouch_policy::{Hosts, Rule};
use avouch_protocol::{AccountName, GroupName, Invalid, PersonId, Reason, ServiceName, Span};
use clap::Args;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{options::ChangeOptions, page::Page};

/// Let people go from some hosts to some hosts, and print the rule's ID
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct RuleAdd {
    #[command(flatten)]
    #[serde(flatten)]
    pub terms: Box<Terms>,
    /// Take the rule away after this long, such as 8h
    #[arg(long = "for", value_name = "TIME")]
    #[serde(rename = "for")]
    pub lifetime: Option<Span>,
    /// Leave the live logins running that this would end
    #[arg(long)]
    #[serde(default)]
    pub keep_logins: bool,
    /// Say what would change and how many logins would end, and change nothing
    #[arg(long)]
    #[serde(default)]
    pub dry_run: bool,
}

/// List every rule
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct RuleList {
    #[command(flatten)]
    #[serde(flatten)]
    pub page: Page,
}

/// Take a rule away, and end the logins that no other rule allows
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct RuleRemove {
    /// As `avouch rule list` gives it
    pub id: u64,
    #[command(flatten)]
    #[serde(flatten)]
    pub options: ChangeOptions,
}

/// A rule as people write it, on the command line or in a file.
#[derive(Args, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Terms {
    /// A host's name, a label such as env=prod, or '*'
    #[arg(long, value_name = "HOSTS")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<Hosts>,
    /// From wherever the person has run `avouch login`, in place of --from
    #[arg(long)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub signed_in: bool,
    /// A host's name, a label such as env=prod, or '*'
    #[arg(long, value_name = "HOSTS")]
    pub to: Hosts,
    /// Only this person; without it, everyone
    #[arg(long, value_name = "PERSON")]
    pub user: Option<PersonId>,
    /// Only the members of this group
    #[arg(long, value_name = "GROUP")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<GroupName>,
    /// Let the login use sudo with no password, on hosts that are installed with --sudo
    #[arg(long)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub sudo: bool,
    /// Only once a request is approved, and for its time
    #[arg(long)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub on_request: bool,
    /// The group whose members answer those requests
    #[arg(long, value_name = "GROUP")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approvers: Option<GroupName>,
    /// Into this shared account; without it, into their own
    #[arg(long = "as", value_name = "ACCOUNT")]
    #[serde(rename = "as")]
    pub shared: Option<AccountName>,
    /// The service to be logged in to
    #[arg(long, value_name = "NAME", default_value = "ssh")]
    #[serde(default = "ServiceName::ssh", skip_serializing_if = "ServiceName::is_ssh")]
    pub service: ServiceName,
    /// Also after su or sudo from another account
    #[arg(long)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub allow_switched: bool,
    /// Only within this time of `avouch confirm`, such as 10m
    #[arg(long, value_name = "TIME")]
    pub confirm: Option<Span>,
    /// Why, for the audit
    #[arg(long, value_name = "TEXT")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
}

impl From<&Rule> for Terms {
    fn from(rule: &Rule) -> Self {
        let Rule {
            from,
            to,
            person,
            group,
            sudo,
            approvers,
            shared,
            service,
            allow_switched,
            confirm,
            reason,
            ..
        } = rule.clone();
        let signed_in = from == Hosts::SignedIn;
        Self {
            from: Some(from).filter(|_| !signed_in),
            signed_in,
            on_request: approvers.is_some(),
            approvers,
            to,
            user: person,
            group,
            sudo,
            shared,
            service,
            allow_switched,
            confirm,
            reason,
        }
    }
}

impl Terms {
    /// Refuses terms that contradict each other, whatever the directory holds.
    pub fn check(&self) -> Result<(), Invalid> {
        origins(self.from.clone(), self.signed_in)?;
        if self.to == Hosts::SignedIn {
            return Err(Invalid("a rule leads to hosts"));
        }
        if self.on_request != self.approvers.is_some() {
            return Err(Invalid("--on-request and --approvers go together"));
        }
        if self.user.is_some() && self.group.is_some() {
            return Err(Invalid("a rule is for one person or for one group"));
        }
        Ok(())
    }
}

/// Where a rule or a role may be used from, by `--from` or `--signed-in`.
pub fn origins(from: Option<Hosts>, signed_in: bool) -> Result<Hosts, Invalid> {
    match (from, signed_in) {
        (None, true) => Ok(Hosts::SignedIn),
        (Some(from), false) if from != Hosts::SignedIn => Ok(from),
        _ => Err(Invalid("give either --from, with hosts, or --signed-in")),
    }
}

//! Who gives commands: `avouch role`, `avouch token` and `avouch console`.

use avouch_policy::{Hosts, Rank};
use avouch_protocol::{Address, Digest, GroupName, HostName, PersonId, Span, Timestamp};
use clap::{Args, ValueEnum};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::options::Why;

/// Say who you are to the gateway, and what you may do
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Me {}

/// Give a link that signs you in to the console, once
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct ConsoleSignIn {}

/// Let a person change everything, or read everything, from some hosts
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct RoleAdd {
    #[command(flatten)]
    #[serde(flatten)]
    pub holder: RoleHolder,
    /// An officer changes, and an auditor reads
    pub role: PersonRole,
    #[command(flatten)]
    #[serde(flatten)]
    pub why: Why,
}

/// List every role
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct RoleList {}

/// Take a role away
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct RoleRemove {
    #[command(flatten)]
    #[serde(flatten)]
    pub holder: RoleHolder,
}

#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct RoleHolder {
    /// Whose role it is
    pub person: PersonId,
    /// That is the name of a group, and each member has the role
    #[arg(long)]
    #[serde(default)]
    pub group: bool,
    /// Where it may be used: a host's name, a label or '*'. Root on those hosts can use it too
    #[arg(long, value_name = "HOSTS")]
    pub from: Option<Hosts>,
    /// Wherever they have signed in through the provider, in place of --from
    #[arg(long)]
    #[serde(default)]
    pub signed_in: bool,
}

/// Print a new token for the API. It is shown only once
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct TokenAdd {
    /// What it is for; the audit gives this name
    pub name: PersonId,
    /// An officer changes, an auditor reads, and scim serves only /scim/v2
    #[arg(long, value_enum, default_value_t)]
    #[serde(default)]
    pub role: TokenRole,
    /// How long it works, up to a year
    #[arg(long, value_name = "TIME", default_value_t = a_month())]
    #[serde(default = "a_month")]
    pub expires: Span,
}

fn a_month() -> Span {
    Span::days(30)
}

/// List the tokens that work
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct TokenList {}

/// Stop a token from working
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct TokenRevoke {
    /// As `avouch token list` gives it
    pub name: PersonId,
}

/// The ranks that a person can be given.
#[derive(ValueEnum, Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PersonRole {
    Auditor,
    Officer,
}

impl From<PersonRole> for Rank {
    fn from(role: PersonRole) -> Self {
        match role {
            PersonRole::Auditor => Self::Auditor,
            PersonRole::Officer => Self::Officer,
        }
    }
}

/// The ranks that a token can be given.
#[derive(ValueEnum, Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum TokenRole {
    #[default]
    Auditor,
    Officer,
    Scim,
}

impl From<TokenRole> for Rank {
    fn from(role: TokenRole) -> Self {
        match role {
            TokenRole::Auditor => Self::Auditor,
            TokenRole::Officer => Self::Officer,
            TokenRole::Scim => Self::Scim,
        }
    }
}

/// The caller, as the gateway knows them.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct MeRow {
    /// As the audit names them.
    pub name: String,
    pub person: Option<PersonId>,
    pub origin: Option<Address>,
    pub role: Rank,
    pub gateway: HostName,
}

/// A link that works once.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ConsoleLink {
    pub link: String,
    /// The SHA-256 of the console's certificate, if the gateway made that itself.
    pub fingerprint: Option<Digest>,
}

/// The role of a person or of a group.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct RoleRow {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub person: Option<PersonId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<GroupName>,
    pub role: Rank,
    pub from: Hosts,
}

/// A token that works.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TokenRow {
    pub name: String,
    pub role: Rank,
    pub expires: Timestamp,
    pub maker: String,
}

/// A token with its secret, which is shown only once.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct NewToken {
    #[serde(flatten)]
    pub listed: TokenRow,
    pub token: String,
}

//! `avouch limit`: ports and users with failures against them.

use avouch_protocol::{AccountName, PersonId, Port};
use clap::Args;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// List the ports and users that have recent failures, the worst first
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct LimitList {}

/// Forget the failures of a user or a port, so that no wait is left
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct LimitClear {
    /// A person
    #[arg(long = "user", alias = "person", value_name = "PERSON")]
    #[serde(rename = "user")]
    pub person: Option<PersonId>,
    /// An account name that is linked to no one
    #[arg(long, value_name = "NAME")]
    pub account: Option<AccountName>,
    /// A port, as `avouch limit list` spells it
    #[arg(long)]
    pub port: Option<Port>,
    /// Every user and every port
    #[arg(long)]
    #[serde(default)]
    pub all: bool,
}

/// The recent failures of a port, or of a user.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct LimitRow {
    pub port: Option<String>,
    /// The person, or else the account's name.
    pub user: Option<String>,
    pub person: Option<String>,
    pub account: Option<AccountName>,
    /// Stands for a name that no person has.
    pub name_digest: Option<String>,
    pub lane: Option<String>,
    /// The host whose console the lane is.
    pub host: Option<String>,
    pub failures: usize,
    pub wait_seconds: i64,
}

//! `avouch sync` and `avouch source`: the directories that people and groups come from.

use avouch_protocol::{PersonId, Timestamp};
use clap::Args;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Make people and groups what the directory says, now
#[derive(Args, Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct SyncNow {
    /// Show the changes, and make none
    #[arg(long)]
    #[serde(default)]
    pub dry_run: bool,
    /// Go ahead with a sync, or with SCIM's locks, that wait for an officer
    #[arg(long)]
    #[serde(default)]
    pub force: bool,
    /// Take over the people and groups of the same names that officers have made
    #[arg(long)]
    #[serde(default)]
    pub adopt: bool,
}

/// Say how the last sync with the directory went, and list SCIM's locks that wait for an officer
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct SourceStatus {}

/// How one source is doing.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SourceRow {
    #[serde(flatten)]
    pub source: Source,
    pub problem: Option<String>,
    /// A remark on each entry that could not be taken.
    pub left_out: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "source", rename_all = "snake_case")]
pub enum Source {
    /// When the last sync began, and when the last good one ended.
    Ldap { started: Option<Timestamp>, succeeded: Option<Timestamp> },
    /// The people whose locks wait for an officer.
    Scim { held: Vec<PersonId> },
}

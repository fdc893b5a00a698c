//! The options that many changes share.

use avouch_protocol::Reason;
use clap::Args;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Args, Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct Why {
    /// Why, for the audit
    #[arg(long, value_name = "TEXT")]
    pub reason: Option<Reason>,
}

/// The options of every change that can take access away.
#[derive(Args, Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct ChangeOptions {
    #[command(flatten)]
    #[serde(flatten)]
    pub why: Why,
    /// Leave the live logins running that this would end
    #[arg(long)]
    #[serde(default)]
    pub keep_logins: bool,
    /// Say what would change and how many logins would end, and change nothing
    #[arg(long)]
    #[serde(default)]
    pub dry_run: bool,
}

impl From<Why> for ChangeOptions {
    fn from(why: Why) -> Self {
        Self { why, ..Self::default() }
    }
}

//! The options that many changes share.

use avouch_protocol::Reason;
use serde::{Deserialize, Serialize};

#[derive(clap::Args, Default, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Why {
    /// Why, for the audit
    #[arg(long, value_name = "TEXT")]
    pub reason: Option<Reason>,
}

/// The options of every change that can take access away.
#[derive(clap::Args, Default, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ChangeOptions {
    #[command(flatten)]
    #[serde(flatten)]
    pub why: Why,
    /// Leave the live logins running that this would end
    #[arg(long)]
    pub keep_logins: bool,
    /// Say what would change and how many logins would end, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

impl From<Why> for ChangeOptions {
    fn from(why: Why) -> Self {
        Self { why, ..Self::default() }
    }
}

//! `avouch alert`: open alerts, and the sinks that they go to.

use avouch_protocol::Timestamp;
use clap::Args;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::page::Page;

/// List the alerts that no one has acknowledged, by reason and subject, newest first
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct AlertList {
    #[command(flatten)]
    #[serde(flatten)]
    pub page: Page,
    /// One row for each alert
    #[arg(long)]
    #[serde(default)]
    pub each: bool,
}

/// Acknowledge an alert, and the earlier ones of its group
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct AlertAck {
    /// The alert's event
    pub id: u64,
    /// And every earlier one
    #[arg(long)]
    #[serde(default)]
    pub earlier: bool,
    /// That one alone
    #[arg(long)]
    #[serde(default)]
    pub only: bool,
}

/// Show each sink's last delivery, backlog and last error
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct AlertSinks {}

/// Send a test alert to every sink
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct AlertTest {}

/// An alert's event. For a group of alerts it is the newest one's, with a few more fields.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct AlertRow {
    #[serde(flatten)]
    pub group: Option<AlertGroupRow>,
    #[serde(flatten)]
    pub event: Map<String, Value>,
}

/// The open alerts that have one reason and one subject.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct AlertGroupRow {
    pub subject: Option<String>,
    pub alerts: usize,
    pub first: Timestamp,
    pub last: Timestamp,
}

/// How one sink is doing.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SinkRow {
    pub sink: String,
    /// Its kind and its place among those, such as `webhook-2`. It names no one, for metrics.
    pub label: String,
    pub last_delivery: Option<Timestamp>,
    /// Events, or letters, that it has yet to take.
    pub backlog: u64,
    pub last_error: Option<String>,
    pub last_error_at: Option<Timestamp>,
    /// Its latest try failed.
    pub failing: bool,
    pub set_aside: u64,
}

/// What became of a test alert.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TrialRow {
    pub sink: String,
    pub delivered: bool,
    pub error: Option<String>,
}

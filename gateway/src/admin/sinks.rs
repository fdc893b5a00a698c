//! `avouch alert`: the sinks.

use anyhow::{Result, ensure};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Office, Outcome};
use crate::alerts::Message;

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AlertCommand {
    /// Send a test alert to every sink
    Test,
}

impl Office {
    pub(super) async fn alert(&self, AlertCommand::Test: AlertCommand) -> Result<Outcome> {
        let sinks = self.gateway.settings.alerts.sinks();
        ensure!(
            !sinks.is_empty(),
            "the gateway has no sink; add one to gateway.toml and restart it"
        );
        let trials = sinks.into_iter().map(|sink| {
            let message = Message::trial(&self.gateway.member.name);
            tokio::task::spawn_blocking(move || {
                let error = sink.deliver(&message).err().map(|error| format!("{error:#}"));
                json!({ "sink": sink.name(), "delivered": error.is_none(), "error": error })
            })
        });
        let rows = join_all(trials).await.into_iter().collect::<Result<Vec<_>, _>>()?;
        let is_no = rows.iter().any(|row| row["delivered"] == false);
        Ok(Outcome { is_no, ..Outcome::table("sink delivered error", rows, "") })
    }
}

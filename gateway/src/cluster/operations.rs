//! `avouch gateway`: the members of a cluster.

use anyhow::{Context, Result, ensure};
use avouch_protocol::{HostName, Secret};
use avouch_store::Event;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    admin::{
        call::{AdminCall, Change},
        outcome::Outcome,
    },
    cluster::{
        heartbeat::Heartbeat,
        reseal::{KeyOptions, Reseal},
    },
    officers::actor::NOTHING,
};

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum GatewayCommand {
    /// List the fleet's gateways
    List,
    /// Stop telling agents of a gateway that is gone
    Remove {
        /// As `avouch gateway list` gives it
        name: HostName,
    },
    /// End a halt: accept the store as it is, after tampering or a roll-back
    Reseal(Reseal),
    /// The command line reads the new key's file, if there is one.
    #[command(skip)]
    ReplaceKey { key: Option<Secret>, options: KeyOptions },
}

impl AdminCall {
    pub(crate) async fn gateways(&self, command: GatewayCommand) -> Result<Outcome> {
        match command {
            GatewayCommand::Reseal(options) => self.reseal(options).await,
            GatewayCommand::ReplaceKey { key, options } => self.replace_key(key, options).await,
            GatewayCommand::List => self.list_gateways().await,
            GatewayCommand::Remove { name } => {
                self.change(move |it| it.remove_gateway(&name)).await
            }
        }
    }

    async fn list_gateways(&self) -> Result<Outcome> {
        let (directory, store, mut rows) = (&self.directory, &self.store, Vec::new());
        let now = store.now().await?;
        for member in directory.gateways.values() {
            let beat: Option<Heartbeat> = store.get(member.name.to_string()).await?;
            rows.push(json!({
                "name": member.name, "aliases": member.aliases, "port": member.port,
                "alive": beat.as_ref().is_some_and(|beat| beat.is_alive(now)),
                "seen": beat.as_ref().map(|beat| beat.time),
                "software": beat.map(|beat| beat.software),
            }));
        }
        Ok(Outcome::table("name aliases port alive seen software", rows, ""))
    }
}

impl Change<'_, '_> {
    fn remove_gateway(&mut self, name: &HostName) -> Result<Outcome> {
        let member = self.directory.gateways.get(name);
        let member = member
            .with_context(|| format!("there is no gateway {name}; see `avouch gateway list`"))?;
        ensure!(self.directory.gateways.size() > 1, "{name} is the only gateway");
        self.record("gateway remove", Event::default(), Some(member), NOTHING);
        self.transaction.unset(member.clone())?;
        Ok(Outcome::done(format!(
            "Removed {name}. Wipe its master.key, and its way in to the database."
        )))
    }
}

//! Officers' commands. The command line parses them, and the gateway carries them out.

mod actor;
mod audit;
mod client;
mod explain;
mod gateways;
mod hosts;
mod invitations;
mod limits;
mod outcome;
mod people;
mod pki;
mod rules;
mod sinks;
mod socket;

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

pub(crate) use self::{actor::Actor, socket::serve};
pub use self::{
    audit::AuditQuery,
    client::Client,
    explain::Explain,
    gateways::GatewayCommand,
    hosts::HostCommand,
    limits::LimitCommand,
    outcome::{Layout, Outcome},
    people::UserCommand,
    pki::PkiCommand,
    rules::RuleCommand,
    sinks::AlertCommand,
};
use crate::{Gateway, audit::Event, directory::Directory, store::Transaction};

#[derive(clap::Parser, Serialize, Deserialize)]
#[command(no_binary_name = true)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Command {
    #[command(subcommand)]
    User(UserCommand),
    #[command(subcommand)]
    Host(HostCommand),
    #[command(subcommand)]
    Rule(RuleCommand),
    /// Say whether a login would be forwarded, and which link and rule decide
    Explain(Explain),
    #[command(subcommand)]
    Limit(LimitCommand),
    #[command(subcommand)]
    Pki(PkiCommand),
    #[command(subcommand)]
    Alert(AlertCommand),
    #[command(subcommand)]
    Gateway(GatewayCommand),
    #[command(subcommand)]
    Audit(AuditQuery),
}

/// One caller's way to the gateway.
#[derive(Clone)]
pub(crate) struct Office {
    gateway: Arc<Gateway>,
    actor: Actor,
}

/// One change, inside its transaction. An error undoes all of it.
struct Change<'a, 't> {
    transaction: &'a mut Transaction<'t>,
    /// As it was before the change.
    directory: &'a Directory,
    actor: &'a Actor,
}

impl Office {
    pub(crate) fn new(gateway: Arc<Gateway>, actor: Actor) -> Self {
        Self { gateway, actor }
    }

    pub(crate) async fn execute(&self, command: Command) -> Result<Outcome> {
        match command {
            Command::User(command) => self.user(command).await,
            Command::Host(command) => self.host(command).await,
            Command::Rule(command) => self.rule(command).await,
            Command::Explain(question) => Ok(question.answer(&*self.directory().await?)),
            Command::Limit(command) => self.limit(command).await,
            Command::Pki(command) => self.pki(command).await,
            Command::Alert(command) => self.alert(command).await,
            Command::Gateway(command) => self.gateways(command).await,
            Command::Audit(query) => self.audit(query).await,
        }
    }

    async fn directory(&self) -> Result<Arc<Directory>> {
        Ok(self.gateway.store.current_directory().await?)
    }

    async fn change(
        &self,
        change: impl FnOnce(&mut Change<'_, '_>) -> Result<Outcome> + Send + 'static,
    ) -> Result<Outcome> {
        let actor = self.actor.clone();
        let job = move |transaction: &mut Transaction<'_>| {
            let directory = &*transaction.directory();
            change(&mut Change { transaction, directory, actor: &actor })
        };
        self.gateway.store.write(job).await
    }
}

impl Change<'_, '_> {
    /// Records who did what. `about` names the person or host under which it is to be found.
    fn record(
        &mut self,
        action: &str,
        about: Event,
        before: Option<impl Serialize>,
        after: Option<impl Serialize>,
    ) {
        let before = before.map(|before| serde_json::json!(before));
        let after = after.map(|after| serde_json::json!(after));
        self.transaction.record(Event { before, after, ..self.actor.did(action).about(&about) });
    }
}

/// For the `before` of what is new, and the `after` of what is gone.
const NOTHING: Option<()> = None;

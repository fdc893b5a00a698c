//! `avouch host`: enrolled hosts.

use anyhow::{Result, ensure};
use avouch_policy::{Host, Label};
use avouch_protocol::{HostName, SshName};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    admin::{call::AdminCall, options::ChangeOptions, outcome::Outcome, page::Page},
    directory::lookup::find_host,
    hosts::invite::Invite,
    review::reach::reach,
};

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum HostCommand {
    /// Print a token with which a host can enrol
    Invite(Invite),
    /// List the invitations that can still be used
    Invitations,
    /// Take an invitation back
    Withdraw {
        /// As `avouch host invitations` lists it
        id: String,
    },
    /// List every host
    List {
        #[command(flatten)]
        page: Page,
        /// Only those that have a problem
        #[arg(long)]
        unwell: bool,
    },
    /// Show one host
    Show {
        /// The host's name
        name: HostName,
    },
    /// List a host's login accounts, and suggest whose they are
    Accounts {
        /// The host's name
        name: HostName,
    },
    /// List everything that someone with root on a host could enter
    Reach {
        /// The host's name
        name: HostName,
    },
    /// Set or remove a host's labels
    Label {
        /// The host's name
        name: HostName,
        /// The labels to set
        #[arg(value_name = "KEY=VALUE", required_unless_present = "remove")]
        labels: Vec<Label>,
        /// Remove the label with this key
        #[arg(long, value_name = "KEY")]
        remove: Vec<String>,
        #[command(flatten)]
        #[serde(flatten)]
        options: ChangeOptions,
    },
    /// Add or remove other names and addresses of a host
    Alias {
        /// The host's name
        name: HostName,
        /// Names or addresses by which people reach the host
        #[arg(value_name = "ALIAS", required = true)]
        aliases: Vec<SshName>,
        /// Remove them instead
        #[arg(long)]
        remove: bool,
    },
    /// Cut a host off, have the others stop trusting it, and end the logins that came from it
    Revoke {
        /// The host's name
        name: HostName,
        #[command(flatten)]
        #[serde(flatten)]
        options: ChangeOptions,
    },
    /// Take a host that is gone for good out of the fleet, with the links, rules and roles that name it
    Forget {
        /// The host's name
        name: HostName,
        #[command(flatten)]
        #[serde(flatten)]
        options: ChangeOptions,
    },
}

impl AdminCall {
    pub(crate) async fn host(&self, command: HostCommand) -> Result<Outcome> {
        match command {
            HostCommand::Invite(invite) => self.change(move |it| it.invite(invite)).await,
            HostCommand::Invitations => self.invitations().await,
            HostCommand::Withdraw { id } => self.change(move |it| it.withdraw(&id)).await,
            HostCommand::List { page, unwell } => self.list_hosts(&page, unwell).await,
            HostCommand::Accounts { name } => self.accounts(&name).await,
            HostCommand::Reach { name } => {
                let (directory, host) =
                    (self.directory.clone(), find_host(&self.directory, &name)?.clone());
                Ok(tokio::task::spawn_blocking(move || reach(&directory, &host)).await?)
            }
            HostCommand::Show { name } => self.show_host(&name).await,
            HostCommand::Label { name, labels, remove, options } => {
                self.edit(options, move |it| it.label(&name, labels, &remove)).await
            }
            HostCommand::Alias { name, aliases, remove } => {
                let domains = self.gateway.settings.domains.clone();
                self.change(move |it| it.alias(&name, (aliases, remove), &domains)).await
            }
            HostCommand::Revoke { name, options } => {
                self.edit(options, move |it| it.revoke(&name)).await
            }
            HostCommand::Forget { name, options } => {
                let host = find_host(&self.directory, &name)?;
                ensure!(
                    !self.host_health(Some(host)).await?.is_connected(host),
                    "{name} is connected; stop its agent or revoke it first"
                );
                self.edit(options, move |it| it.forget(&name)).await
            }
        }
    }

    async fn list_hosts(&self, page: &Page, only_unwell: bool) -> Result<Outcome> {
        let host_health = self.host_health(None).await?;
        let hosts = self
            .directory
            .hosts
            .values()
            .filter(|it| !only_unwell || host_health.problem(it).is_some());
        let words = |host: &&Host| {
            let names = host.all_aliases().into_iter().map(|alias| alias.to_string());
            let names = names.chain([host.name.to_string()]);
            names.chain(host.labels.iter().map(ToString::to_string)).collect::<Vec<_>>().join(" ")
        };
        let if_empty = match only_unwell {
            true => "Every host is well.",
            false => "No host is enrolled yet; run `avouch host invite NAME`.",
        };
        let columns = "name standing labels connected expires problem";
        Ok(page.table((columns, if_empty), hosts, words, |host| host_health.row(host)))
    }

    async fn show_host(&self, name: &HostName) -> Result<Outcome> {
        let host = find_host(&self.directory, name)?;
        let mut row = self.host_health(Some(host)).await?.row(host);
        let links = self.directory.links_on(host).into_iter();
        row["accounts"] = links.map(|it| format!("{} ({})", it.accounts.name, it.person)).collect();
        row["ssh_names"] = json!(self.directory.other_names(host, &self.gateway.settings.domains));
        row["guarded"] = json!(host.sshd.as_ref().map(|it| it.is_guarded).filter(|it| *it));
        let fields = "name aliases ssh_names standing problem wiring guarded labels accounts enrolled revoked forget_after expires generation \
            key connected since gateway address software clock_offset_ms";
        Ok(Outcome::fields(fields, row))
    }
}

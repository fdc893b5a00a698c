//! The hosts on which people log in with their Avouch password.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use avouch_policy::{Host, Hosts, PasswordHosts, Record};
use avouch_protocol::AccountName;
use avouch_store::Event;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    admin::{call::AdminCall, outcome::Outcome},
    directory::lookup::resolve_hosts,
    hosts::presence::AccountList,
    officers::actor::NOTHING,
};

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PasswordHostsCommand {
    /// Have some hosts check people's passwords at the gateway
    Enable {
        #[command(flatten)]
        which: Which,
        /// A local account with a password of its own, for when no gateway answers
        #[arg(long, value_name = "ACCOUNT")]
        emergency: AccountName,
    },
    /// Have those hosts go back to their own passwords
    Disable(Which),
    /// List the hosts on which passwords are turned on
    Hosts,
}

#[derive(clap::Args, Serialize, Deserialize)]
pub struct Which {
    /// A host's name, a label such as env=prod, or '*'
    hosts: Hosts,
}

impl AdminCall {
    pub(crate) async fn password_hosts(&self, command: PasswordHostsCommand) -> Result<Outcome> {
        let spelt = |Which { hosts }| resolve_hosts(&self.directory, hosts).0;
        match command {
            PasswordHostsCommand::Enable { which, emergency } => {
                self.enable(PasswordHosts { hosts: spelt(which), emergency }).await
            }
            PasswordHostsCommand::Disable(which) => {
                let (hosts, known) = (spelt(which), &self.directory.password_hosts);
                let before = known.get(&hosts).cloned().with_context(|| {
                    format!("passwords are not on for {hosts}; see `avouch password hosts`")
                })?;
                self.change(move |change| {
                    change.record("password disable", Event::default(), Some(&before), NOTHING);
                    change.transaction.unset(Record::PasswordHosts(before))?;
                    Ok(Outcome::done(format!("Passwords are off for {hosts}.")))
                })
                .await
            }
            PasswordHostsCommand::Hosts => {
                let rows = self.directory.password_hosts.values().map(|it| json!(it));
                Ok(Outcome::table(
                    "hosts emergency",
                    rows,
                    "Passwords are off everywhere; see `avouch password enable`.",
                ))
            }
        }
    }

    /// Each agent checks the same again at every login, for hosts and accounts that come and go.
    async fn enable(&self, new: PasswordHosts) -> Result<Outcome> {
        let mut lists = HashMap::new();
        self.store.scan(|id, list| drop(lists.insert(id, list))).await?;
        let hosts: Vec<_> = self.directory.hosts_among(&new.hosts).collect();
        ensure!(
            !hosts.is_empty(),
            "no host in good standing is {}; see `avouch host list`",
            new.hosts
        );
        let fault = |host: &&Host| {
            let fault = self.unfitness(host, lists.get(&host.id.to_string()), &new.emergency)?;
            Some(format!("{}: {fault}", host.name))
        };
        let faults: Vec<_> = hosts.iter().filter_map(fault).take(20).collect();
        ensure!(faults.is_empty(), "passwords stay off:\n{}", faults.join("\n"));
        self.change(move |change| {
            change.record(
                "password enable",
                Event::default(),
                change.directory.password_hosts.get(&new.hosts),
                Some(&new),
            );
            let note = format!(
                "Passwords are on for {}. A host sees each password that is typed on it.",
                new.hosts
            );
            change.transaction.set(Record::PasswordHosts(new))?;
            Ok(Outcome::done(note))
        })
        .await
    }

    fn unfitness(
        &self,
        host: &Host,
        list: Option<&AccountList>,
        name: &AccountName,
    ) -> Option<String> {
        let Some(list) = list else {
            return Some("it has not listed its accounts; start its agent".into());
        };
        match list.accounts.items.iter().find(|account| account.name == *name) {
            None => Some(format!("it has no login account {name}; make one, with a password")),
            Some(account) if !account.has_password => {
                Some(format!("{name} has no usable password there; run `passwd`"))
            }
            Some(account)
                if account.uid != 0 && self.directory.deciding_link(name, host).is_some() =>
            {
                Some(format!(
                    "{name} is linked to a person, whose lock would close it; choose another"
                ))
            }
            Some(_) => (!list.takes_passwords)
                .then(|| "run `avouch agent install --passwords` on it".into()),
        }
    }
}

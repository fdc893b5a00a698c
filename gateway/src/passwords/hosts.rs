//! The hosts on which people log in with their Avouch password.

use std::collections::HashMap;

use avouch_api::{Done, Outcome, PasswordDisable, PasswordEnable, PasswordHostList, Perform};
use avouch_policy::{Directory, Host, PasswordHosts, Record};
use avouch_protocol::AccountName;
use avouch_store::Event;

use crate::{
    admin::call::AdminCall,
    directory::lookup::resolve_hosts,
    error::{Error, Result, ensure},
    hosts::presence::AccountList,
    officers::actor::NOTHING,
};

impl Perform<PasswordEnable, Error> for AdminCall {
    /// Each agent checks the same again at every login, for hosts and accounts that come and go.
    async fn perform(&self, PasswordEnable { hosts, emergency }: PasswordEnable) -> Result<Done> {
        let (hosts, _) = resolve_hosts(&self.directory, hosts);
        let mut lists = HashMap::new();
        self.store.scan(|id, list| lists.extend([(id, list)])).await?;
        let mut meant = self.directory.hosts_among(&hosts).peekable();
        ensure!(
            meant.peek().is_some(),
            NotFound,
            "no host in good standing is {hosts}; see `avouch host list`"
        );
        let faults = meant.filter_map(|host| {
            let fault =
                unfitness(&self.directory, host, lists.get(&host.id.to_string()), &emergency)?;
            Some(format!("{}: {fault}", host.name))
        });
        let faults: Vec<_> = faults.take(20).collect();
        ensure!(faults.is_empty(), Conflict, "passwords stay off:\n{}", faults.join("\n"));
        self.change(move |change| {
            let done = format!(
                "Passwords are on for {hosts}. A host sees each password that is typed on it."
            );
            let before = change.directory.password_hosts.get(&hosts);
            let after = PasswordHosts { hosts, emergency };
            change.record("password enable", Event::default(), before, Some(&after));
            change.transaction.set(Record::PasswordHosts(after))?;
            Ok(Outcome::done(done))
        })
        .await
    }
}

impl Perform<PasswordDisable, Error> for AdminCall {
    async fn perform(&self, PasswordDisable { hosts }: PasswordDisable) -> Result<Done> {
        let (hosts, _) = resolve_hosts(&self.directory, hosts);
        let before = self.directory.password_hosts.get(&hosts).cloned().ok_or_else(|| {
            Error::NotFound(format!(
                "passwords are not on for {hosts}; see `avouch password hosts`"
            ))
        })?;
        self.change(move |change| {
            change.record("password disable", Event::default(), Some(&before), NOTHING);
            change.transaction.unset(Record::PasswordHosts(before))?;
            Ok(Outcome::done(format!("Passwords are off for {hosts}.")))
        })
        .await
    }
}

impl Perform<PasswordHostList, Error> for AdminCall {
    async fn perform(&self, _: PasswordHostList) -> Result<Outcome<PasswordHosts>> {
        let if_empty = "Passwords are off everywhere; see `avouch password enable`.";
        Ok(Outcome::table(
            "hosts emergency",
            self.directory.password_hosts.values().cloned(),
            if_empty,
        ))
    }
}

fn unfitness(
    directory: &Directory,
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
        Some(account) if account.uid != 0 && directory.deciding_link(name, host).is_some() => {
            Some(format!("{name} is linked to a person, whose lock would close it; choose another"))
        }
        Some(_) => {
            (!list.takes_passwords).then(|| "run `avouch agent install --passwords` on it".into())
        }
    }
}

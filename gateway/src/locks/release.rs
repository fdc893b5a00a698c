//! `avouch user release`.

use avouch_api::{Done, Outcome, Perform, UserRelease};
use avouch_policy::{Accounts, Directory, Hosts, Link};
use avouch_protocol::{AccountName, HostName, PersonId, Timestamp};
use avouch_store::{Event, StoreError, Transaction};
use serde_json::json;

use crate::{
    admin::call::AdminCall,
    directory::{draft::Draft, lookup::resolve_hosts},
    error::{Error, Result, ensure},
    locks::report::{EnteredAccounts, entered},
    officers::actor::NOTHING,
};

impl Perform<UserRelease, Error> for AdminCall {
    async fn perform(&self, UserRelease { account: accounts, why }: UserRelease) -> Result<Done> {
        let accounts =
            Accounts { hosts: resolve_hosts(&self.directory, accounts.hosts).0, ..accounts };
        // Their lists must be made while the account still counts as theirs.
        for person in shut_out_holders(&self.directory, &accounts) {
            entered(self, &self.directory, &person).await?;
        }
        self.change(move |change| {
            let mut draft = change.draft(&why);
            let holders = shut_out_holders(change.directory, &accounts);
            let was_held = draft.release(&accounts);
            let mut visitors = strike_off(change.transaction, &accounts)?;
            visitors.extend(draft.forget_passages(&accounts));
            visitors.sort();
            visitors.dedup();
            ensure!(was_held || !visitors.is_empty(), NotFound,
                "no lock shuts or lists {accounts}; see `avouch user show`");
            let host =
                if let Hosts::Named(host) = &accounts.hosts { Some(host.clone()) } else { None };
            let about = Event {
                person: holders.first().or(visitors.first()).cloned(),
                account: Some(accounts.name.clone()),
                host,
                ..Event::default()
            };
            let before =
                json!({ "accounts": accounts, "shut_by": holders, "entered_by": visitors });
            draft.record("user release", about, Some(before), NOTHING);
            let outcome = Outcome::done(match was_held {
                true => format!("{accounts} is open. Any key or password left in it works again."),
                false => format!("{accounts} no longer counts as a place where an earlier login may have left a key."),
            });
            let options = why.into();
            Ok(draft.conclude(change.transaction, &options)?.added_to(outcome, &options))
        })
        .await
    }
}

fn shut_out_holders(directory: &Directory, Accounts { name, hosts }: &Accounts) -> Vec<PersonId> {
    let holders =
        directory.every_host_among(hosts).flat_map(|it| directory.shut_out_holders(name, it));
    let mut people: Vec<_> = holders.map(|holder| holder.person.clone()).collect();
    people.sort();
    people.dedup();
    people
}

impl Draft {
    /// The link of someone who is not shut out stays. Returns whether anything changed.
    fn release(&mut self, accounts @ Accounts { name, hosts }: &Accounts) -> bool {
        let before = self.directory.clone();
        let is_shutting = |link: &&Link| before.is_shut_out(&link.person);
        let own = before.link(accounts).filter(|it| it.group.is_none());
        own.filter(is_shutting).into_iter().for_each(|it| self.drop_link(it));
        for host in before.every_host_among(hosts) {
            let directory = self.directory.clone();
            for link in directory.links_naming(name, host).into_iter().filter(is_shutting) {
                if link.is_general() {
                    let mut rest = link.clone();
                    rest.released.insert(host.name.clone());
                    self.set(rest);
                } else {
                    self.drop_link(link);
                }
            }
        }
        for host in before.every_host_among(hosts) {
            let exact = self
                .directory
                .link(&Accounts { name: name.clone(), hosts: Hosts::Named(host.name.clone()) });
            if let Some(link) = exact.filter(|link| link.awaits_release) {
                self.set(Link { awaits_release: false, ..link.clone() });
            }
        }
        self.take_steps(self.directory.forgetting_holders(accounts, |_| true));
        self.directory.view_revision != before.view_revision
    }

    /// The logins that have been in the accounts have left nothing there.
    /// Returns whose they were. The name `root` also stands for sudo.
    fn forget_passages(&mut self, Accounts { name, hosts }: &Accounts) -> Vec<PersonId> {
        let directory = self.directory.clone();
        let mut people = Vec::new();
        for host in directory.every_host_among(hosts) {
            for passage in directory.passages_into(&host.name) {
                let is_meant = if passage.had_root {
                    name.as_str() == "root" || directory.presumed(name, host).uid == 0
                } else {
                    passage.to.account == *name
                };
                if is_meant {
                    people.push(passage.person.clone());
                    self.unset(passage.clone());
                }
            }
        }
        people
    }
}

/// Takes the accounts off the lists of those who entered them, and returns those people.
fn strike_off(
    transaction: &mut Transaction<'_>,
    accounts: &Accounts,
) -> Result<Vec<PersonId>, StoreError> {
    let (directory, mut people) = (transaction.directory(), Vec::new());
    let is_meant = |(host, name): &(HostName, AccountName)| {
        *name == accounts.name
            && directory.hosts.get(host).is_some_and(|it| it.is_among(&accounts.hosts))
    };
    for (person, mut entered) in transaction.all::<EnteredAccounts>()? {
        if entered.accounts.iter().any(is_meant) {
            entered.accounts.retain(|it| !is_meant(it));
            transaction.put(&person, &entered, Timestamp::MAX);
            people.extend(person.parse::<PersonId>());
        }
    }
    Ok(people)
}

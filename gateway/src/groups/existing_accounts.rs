//! The accounts that hosts already have, under the names of a group's members.

use std::collections::{BTreeMap, BTreeSet};

use avouch_policy::{Directory, Host, Hosts, Link, Person};
use avouch_protocol::{GroupName, PersonId};
use serde_json::json;

use crate::{
    admin::wording::some_of,
    directory::{draft::Draft, lookup::about_person},
    officers::actor::NOTHING,
};

/// An account that a host has listed, and that only groups' links name.
pub(crate) struct ExistingAccount<'a> {
    pub(crate) link: &'a Link,
    pub(crate) host: &'a Host,
    pub(crate) uid: u32,
}

/// Those on the hosts that no rule shares, by whose name they have.
pub(crate) fn existing_accounts<'a>(
    directory: &'a Directory,
    hosts: &Hosts,
) -> BTreeMap<&'a PersonId, Vec<ExistingAccount<'a>>> {
    let mut all = BTreeMap::<_, Vec<_>>::new();
    for host in directory.hosts_among(hosts) {
        let listed = directory.host_accounts.get(&host.name);
        for (name, account) in listed.iter().flat_map(|listed| &listed.accounts) {
            let by_name = |link: &&Link| link.group.is_some() && link.uid.is_none();
            if let Some(link) = directory.likely_link(name, host).filter(by_name)
                && directory.rule_sharing(name, host).is_none()
            {
                all.entry(&link.person).or_default().push(ExistingAccount {
                    link,
                    host,
                    uid: account.uid,
                });
            }
        }
    }
    all
}

pub(crate) fn addresses<'a>(accounts: impl IntoIterator<Item = &'a ExistingAccount<'a>>) -> String {
    some_of(
        accounts
            .into_iter()
            .map(|account| format!("{}@{}", account.link.accounts.name, account.host.name)),
    )
}

impl Draft {
    /// An officer who links a group is shown each account that this opens, and so gives their word
    /// for it. Whoever joins later, or takes another name, has no such word.
    pub(crate) fn open_existing_accounts(&mut self, group: &GroupName, hosts: &Hosts) {
        let directory = self.directory.clone();
        for (person, accounts) in existing_accounts(&directory, hosts) {
            if directory.is_member(person, group) {
                self.remarks.push(format!(
                    "It opens to {person} what is already there: {}.",
                    addresses(&accounts)
                ));
                self.confirm_accounts(person, &accounts);
            }
        }
    }

    /// From now on, an account of the person's name is theirs if it has the UID of one of these.
    pub(crate) fn confirm_accounts(&mut self, id: &PersonId, accounts: &[ExistingAccount<'_>]) {
        let Some(person) = self.directory.people.get(id).cloned() else { return };
        let Some(mut name) = person.outside_name.clone() else { return };
        let uids: BTreeSet<_> = accounts.iter().map(|account| account.uid).collect();
        if !name.uids.is_superset(&uids) {
            let after = json!({ "accounts": addresses(accounts), "with_uids": uids });
            self.record("user account", about_person(id), NOTHING, Some(after));
            name.uids.extend(uids);
            self.set(Person { outside_name: Some(name), ..person });
            self.follow_groups(id);
        }
    }

    /// Says which accounts of new members stay closed to them.
    pub(crate) fn remark_on_closed_accounts(&mut self, group: &GroupName, people: &[PersonId]) {
        let directory = self.directory.clone();
        let places = directory.groups.get(group).into_iter().flat_map(|group| group.links.keys());
        for (person, mut accounts) in places.flat_map(|hosts| existing_accounts(&directory, hosts))
        {
            accounts.retain(|account| !directory.opens(account.link, account.host));
            if people.contains(person) && !accounts.is_empty() {
                self.remark(format!(
                    "Only the name says that {} is {person}'s, so it stays closed. If it is theirs, run `avouch user link`.",
                    addresses(&accounts)
                ));
            }
        }
    }
}

//! When the account of a member's own name is theirs.
//!
//! A group's link goes by name, and a directory or a sign-in may give someone the name of an account
//! that was there before them, such as `ubuntu`.

use std::collections::BTreeMap;

use avouch_protocol::{
    AccountName, Timestamp,
    inventory::{Listed, LoginAccount},
};

use super::{
    Directory,
    records::{Host, HostAccounts, Link, ListedAccount, OutsideName},
};

impl Directory {
    /// Whether a link that names an account on the host counts there.
    ///
    /// An officer who gives `--vouch` trusts those hosts to say who is logged in, however old the
    /// account. So a source's name is enough for logins to start there, though not to end there.
    pub(super) fn covers(&self, link: &Link, host: &Host) -> bool {
        if link.group.is_none() {
            return true;
        }
        let from_source = link.outside_name.as_ref().is_some_and(|name| name.from_source.is_some());
        self.rule_sharing(&link.accounts.name, host).is_none()
            && ((link.vouch && from_source) || self.opens(link, host))
    }

    /// Whether more than a name says that the link's account on the host is its person's.
    pub fn opens(&self, link: &Link, host: &Host) -> bool {
        self.is_own_account(link.outside_name.as_ref(), &link.accounts.name, host)
    }

    pub(super) fn is_own_account(
        &self,
        outside: Option<&OutsideName>,
        name: &AccountName,
        host: &Host,
    ) -> bool {
        let Some(OutsideName { from_source, uids }) = outside else { return true };
        if self.known_uid(name, host).is_some_and(|uid| uids.contains(&uid)) {
            return true;
        }
        let (Some(named), Some(listed)) = (from_source, self.host_accounts.get(&host.name)) else {
            return false;
        };
        match listed.accounts.get(name) {
            Some(account) => account.since.is_some_and(|since| since > *named),
            // The host does not have it yet, or has it from a directory that it does not list.
            None => listed.is_complete && listed.listed_by == host.id,
        }
    }

    /// What is to be remembered of the host's new list of accounts, if that is news.
    pub fn news_of_accounts(
        &self,
        host: &Host,
        listed: &Listed<LoginAccount>,
        now: Timestamp,
    ) -> Option<HostAccounts> {
        let old = self.host_accounts.get(&host.name);
        // Only a whole earlier list, by the same machine, shows that an account was not there.
        let appeared = old.filter(|old| old.is_complete && old.listed_by == host.id).map(|_| now);
        let mut accounts = BTreeMap::new();
        for LoginAccount { name, uid, .. } in &listed.items {
            let maker = self.maker_of(name).and_then(|person| self.people.get(person));
            let is_made = maker
                .and_then(|person| person.made_account.as_ref())
                .is_some_and(|made| made.uid == *uid);
            if *uid != 0 && !is_made {
                let known = self.listed_account(name, host).filter(|known| known.uid == *uid);
                accounts
                    .entry(name.clone())
                    .or_insert(known.unwrap_or(ListedAccount { uid: *uid, since: appeared }));
            }
        }
        let is_complete = listed.total == listed.items.len() as u64;
        let new =
            HostAccounts { host: host.name.clone(), listed_by: host.id, accounts, is_complete };
        (old != Some(&new)).then_some(new)
    }

    /// What the host has said of an account of its own.
    pub fn listed_account(&self, name: &AccountName, host: &Host) -> Option<ListedAccount> {
        self.host_accounts.get(&host.name)?.accounts.get(name).copied()
    }
}

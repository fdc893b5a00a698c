//! Whose each account is and whether a lock shuts it, and what a host is trusted with.

use std::collections::BTreeSet;

use avouch_protocol::{AccountName, HostName};

use super::Change;
use crate::directory::{
    Directory,
    holders::Holder,
    records::{Host, Link},
    selector::Hosts,
};

/// What a link gives its person in one account.
struct Hold<'a> {
    link: &'a Link,
    /// The only UID that it takes.
    uid: Option<u32>,
    receives: bool,
    starts: bool,
}

impl<'a> Hold<'a> {
    fn of(directory: &Directory, link: &'a Link, host: &Host) -> Self {
        let name = &link.accounts.name;
        Self {
            link,
            uid: directory.pinned_uid(name, host).or(link.uid),
            receives: directory.opens(link, host),
            starts: link.vouch && directory.rule_sharing(name, host).is_none(),
        }
    }

    /// Each link that counts in the account: the exact one, or else all that agree.
    fn all(directory: &'a Directory, name: &AccountName, host: &Host) -> Vec<Self> {
        let links = match directory.deciding_link(name, host) {
            Some(link) if link.is_general() => directory.links_covering(name, host),
            deciding => deciding.into_iter().collect(),
        };
        links.into_iter().map(|link| Self::of(directory, link, host)).collect()
    }

    fn is_within(&self, old: &Self) -> bool {
        let gives_roles = |hold: &Self| hold.starts && !hold.link.accounts.hosts.is_pattern();
        let gives_services = |hold: &Self| hold.starts && hold.link.unattended;
        // A link that no group keeps outlasts a membership, and an exact one may mean a system account.
        let is_as_narrow = (self.link.group.is_some() || old.link.group.is_none())
            && (self.link.is_general() || !old.link.is_general());
        self.link.person == old.link.person
            && is_as_narrow
            && old.uid.is_none_or(|uid| self.uid == Some(uid))
            && (old.receives || !self.receives)
            && (old.starts || !self.starts)
            && (gives_roles(old) || !gives_roles(self))
            && (gives_services(old) || !gives_services(self))
    }
}

impl Change {
    pub(super) fn account_gains(&self, name: &AccountName, host: &HostName) -> bool {
        let Some((old_host, new_host)) = self.host(host) else { return true };
        let before = Hold::all(&self.before, name, old_host);
        let after = Hold::all(&self.after, name, new_host);
        if !after.iter().all(|new| before.iter().any(|old| new.is_within(old))) {
            return true;
        }
        // What is demanded in someone's own account is not demanded in one that is merely shared.
        if let Some(hold) = before.first()
            && self.after.rule_sharing(name, new_host).is_some()
            && self.routes_gain(&hold.link.person, &[host.clone()].into())
        {
            return true;
        }
        let still_shut = self.after.shut_out_holders(name, new_host);
        let stays = |old: &Holder<'_>| {
            still_shut.iter().any(|new| {
                new.person == old.person && new.uid.is_none_or(|uid| old.uid == Some(uid))
            })
        };
        !self.before.shut_out_holders(name, old_host).iter().all(stays)
    }

    /// A label may make a host the origin of a rule or a role, and an alias draws logins to it.
    pub(super) fn host_gains(&self, name: &HostName) -> bool {
        let Some((old, new)) = self.host(name) else { return true };
        let after = &self.after;
        let is_gained = |hosts: &Hosts| new.is_among(hosts) && !old.is_among(hosts);
        let mut origins = (after.rules.values().map(|rule| &rule.from))
            .chain(after.roles.values().map(|role| &role.from))
            .chain(after.groups.values().flat_map(|group| group.roles.keys()));
        let mut group_links = after.groups.values().flat_map(|group| group.links.keys());
        let mut certificates =
            after.emergencies.values().filter(|certificate| certificate.ended.is_none());
        let names: BTreeSet<_> =
            (self.before.names_held_on(old).into_iter()).chain(after.names_held_on(new)).collect();
        origins.any(is_gained)
            || group_links.any(is_gained)
            || certificates.any(|certificate| is_gained(&certificate.to))
            || !new.all_aliases().iter().all(|alias| old.all_aliases().contains(alias))
            || self.before.emergency_account(old) != after.emergency_account(new)
            || names.into_iter().any(|account| self.account_gains(account, name))
    }
}

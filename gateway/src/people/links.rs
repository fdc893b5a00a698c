//! Whose account is whose.

use avouch_api::{Done, Outcome};
use avouch_policy::{Accounts, Host, Link, Pin, Standing};
use avouch_protocol::PersonId;
use serde_json::{Value, json};

use crate::{
    directory::{
        draft::Draft,
        lookup::{about_person, find_person, resolve_hosts},
    },
    error::{Error, Result, ensure},
    officers::actor::NOTHING,
};

impl Draft {
    /// The link as it would be stored.
    pub(crate) fn spell(&self, mut link: Link) -> Link {
        link.accounts.hosts = resolve_hosts(&self.directory, link.accounts.hosts).0;
        link
    }

    /// Links, and accepts whatever UIDs the accounts have by now.
    pub(crate) fn relink(&mut self, link: Link) -> Result<Done> {
        ensure!(
            link.expires.is_none_or(|end| end > self.now),
            Unacceptable,
            "--for must be more than nothing"
        );
        ensure!(
            link.vouch || !link.unattended,
            Unacceptable,
            "--unattended is for a link from which logins start"
        );
        let link = self.spell(link);
        self.check_link(&link)?;
        let link = self.take_over(link);
        let until =
            link.expires.map(|end| format!(" until {}", end.readable())).unwrap_or_default();
        let only = if link.vouch { "" } else { " It only receives logins." };
        let mut outcome =
            Outcome::done(format!("{} belongs to {}{until}.{only}", link.accounts, link.person));
        outcome.notes.extend(resolve_hosts(&self.directory, link.accounts.hosts).1);
        Ok(outcome)
    }

    /// For files, which are read again and again: a link that is there keeps the UIDs it has learnt.
    pub(crate) fn ensure_link(&mut self, link: Link) -> Result<()> {
        let link = self.spell(link);
        let Some(known) = self.directory.link(&link.accounts) else {
            self.check_link(&link)?;
            self.take_over(link);
            return Ok(());
        };
        let link =
            Link { released: known.released.clone(), awaits_release: known.awaits_release, ..link };
        if *known != link {
            self.check_link(&link)?;
            self.enter_link(&link, Vec::new());
        }
        Ok(())
    }

    /// An officer's own link of the same accounts stays as it is, and no one else's is taken over.
    pub(crate) fn ensure_group_link(&mut self, link: Link) -> Result<()> {
        let known = self.directory.link(&link.accounts).filter(|it| it.person == link.person);
        let link =
            Link { released: known.map(|it| it.released.clone()).unwrap_or_default(), ..link };
        if known.is_none_or(|known| known.group.is_some() && *known != link) {
            self.check_link(&link)?;
            self.enter_link(&link, Vec::new());
        }
        Ok(())
    }

    /// The accounts pass to the link's person, and no later lock on whoever had them shuts them. One
    /// that a lock shuts now may hold a leaver's key, and so stays shut until it is released.
    fn take_over(&mut self, mut link: Link) -> Link {
        let before = self.directory.clone();
        let Accounts { name, hosts } = &link.accounts;
        self.take_steps(
            before.forgetting_holders(&link.accounts, |person| !before.is_shut_out(person)),
        );
        let holders =
            before.every_host_among(hosts).flat_map(|host| before.shut_out_holders(name, host));
        if let Some(leaver) = holders.into_iter().find(|holder| *holder.person != link.person) {
            link.awaits_release = !link.is_general();
            self.remark(format!(
                "{} has held {1} and is shut out. Unless it has a new UID, it stays shut until `avouch user release {1}`.",
                leaver.person, link.accounts
            ));
        }
        let uids = self.forget_uids(&link.accounts, |_| true);
        self.enter_link(&link, uids);
        link
    }

    fn enter_link(&mut self, link: &Link, uids: Vec<(String, u32)>) {
        let before = self.directory.link(&link.accounts);
        if before != Some(link) || !uids.is_empty() {
            let before = before.map(|before| with_uids(before, uids));
            self.record("user link", about_person(&link.person), before, Some(link));
            self.set(link.clone());
        }
    }

    fn check_link(&self, link @ Link { person, accounts, .. }: &Link) -> Result<()> {
        let standing = find_person(&self.directory, person)?.standing;
        ensure!(
            standing != Standing::Retired,
            Conflict,
            "{person} is retired for good; add a new person"
        );
        let mut rivals: Vec<_> = self.directory.link(accounts).into_iter().collect();
        if link.is_general() {
            ensure!(
                accounts.name.as_str() != "root",
                Unacceptable,
                "no pattern links root; link it exactly, or share it by a rule"
            );
            let overlaps = |other: &&Link| {
                let mut hosts = self.directory.hosts_among(&accounts.hosts);
                hosts.any(|it| {
                    it.is_among(&other.accounts.hosts) && !other.released.contains(&it.name)
                })
            };
            let others =
                self.directory.patterns_for(&accounts.name).filter(|it| it.person != *person);
            rivals.extend(others.filter(overlaps));
        }
        match rivals.iter().find(|rival| rival.person != *person) {
            Some(Link { person, accounts, .. }) => Err(Error::Conflict(format!(
                "{accounts} belongs to {person}, and an account has one owner; unlink it first"
            ))),
            None => Ok(()),
        }
    }

    pub(crate) fn unlink(
        &mut self,
        person: &PersonId,
        Accounts { name, hosts }: Accounts,
    ) -> Result<Done> {
        let literal = Accounts { name: name.clone(), hosts: hosts.clone() };
        let resolved = Accounts { name, hosts: resolve_hosts(&self.directory, hosts).0 };
        let owned = |accounts| self.directory.link(accounts).filter(|link| link.person == *person);
        let link = owned(&literal).or_else(|| owned(&resolved)).cloned();
        let link = link.ok_or_else(|| {
            Error::NotFound(format!("{person} has no link {literal}; see `avouch user show`"))
        })?;
        let accounts = &link.accounts;
        if let Some(group) = &link.group {
            return Err(Error::Conflict(format!(
                "{accounts} is theirs through the group {group}; see `avouch group leave`"
            )));
        }
        let mut outcome = Outcome::done(format!("{accounts} no longer belongs to {person}."));
        if self.directory.is_shut_out(person) {
            outcome = outcome.noting("It stays shut until `avouch user release`.");
        }
        let accounts = accounts.clone();
        let pins: Vec<_> = (self.directory.pins_among(&accounts).into_iter())
            .map(|(host, uid)| Pin { account: accounts.name.clone(), host: host.id, uid })
            .collect();
        self.remove_link(link);
        self.follow_groups(person);
        if let Some(group) = self.directory.link(&accounts).and_then(|it| it.group.as_ref()) {
            outcome = Outcome::done(format!(
                "{accounts} still belongs to {person}, through the group {group}."
            ));
            for pin in pins {
                self.set(pin);
            }
        }
        Ok(outcome)
    }

    pub(crate) fn remove_link(&mut self, link: Link) {
        self.set(self.directory.as_former(&link, self.now));
        self.drop_link(&link);
    }

    /// Leaves no former link behind.
    pub(crate) fn drop_link(&mut self, link: &Link) {
        // Where another link of theirs takes its place, that one takes no other UID either.
        let mut after = self.directory.clone();
        after.enter(link.clone().into(), false);
        let is_left = |host: &Host| {
            let rest = after.links_naming(&link.accounts.name, host);
            rest.is_empty() || rest.iter().any(|other| other.person != link.person)
        };
        let uids = self.forget_uids(&link.accounts, is_left);
        self.record(
            "user unlink",
            about_person(&link.person),
            Some(with_uids(link, uids)),
            NOTHING,
        );
        self.unset(link.clone());
    }

    /// Forgets the UIDs that this link has learnt on some hosts, and returns them by host.
    fn forget_uids(
        &mut self,
        accounts: &Accounts,
        is_meant: impl Fn(&Host) -> bool,
    ) -> Vec<(String, u32)> {
        let directory = self.directory.clone();
        let mut pins = directory.pins_among(accounts);
        pins.retain(|(host, _)| is_meant(host));
        for (host, uid) in &pins {
            self.unset(Pin { account: accounts.name.clone(), host: host.id, uid: *uid });
        }
        pins.into_iter().map(|(host, uid)| (host.name.to_string(), uid)).collect()
    }
}

/// An event stays small, however many hosts a pattern covers.
fn with_uids(link: &Link, uids: Vec<(String, u32)>) -> Value {
    let mut value = json!(link);
    if !uids.is_empty() {
        value["uids"] = uids.into_iter().take(16).collect();
    }
    value
}

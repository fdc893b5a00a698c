//! Whose account is whose.

use anyhow::{Context, Result, bail, ensure};
use avouch_protocol::PersonId;
use serde_json::{Value, json};

use super::{
    NOTHING, Outcome,
    draft::Draft,
    hosts::resolve,
    people::{about, find},
};
use crate::directory::{Accounts, Hosts, Link, Pin, Standing};

impl Draft {
    /// The link as it would be stored.
    pub(super) fn spell(&self, mut link: Link) -> Link {
        link.accounts.hosts = resolve(&self.directory, link.accounts.hosts).0;
        link.vouch |= !link.accounts.hosts.is_pattern();
        link
    }

    /// Links, and accepts whatever UIDs the accounts have by now.
    pub(super) fn relink(&mut self, link: Link) -> Result<Outcome> {
        ensure!(link.expires.is_none_or(|end| end > self.now), "--for must be more than nothing");
        let link = self.spell(link);
        let uids = self.forget_uids(&link.accounts);
        self.enter_link(&link, uids)?;
        let until =
            link.expires.map(|end| format!(" until {}", end.readable())).unwrap_or_default();
        let only = if link.vouch { "" } else { " It only receives logins." };
        let mut outcome =
            Outcome::done(format!("{} belongs to {}{until}.{only}", link.accounts, link.person));
        outcome.notes.extend(resolve(&self.directory, link.accounts.hosts).1);
        Ok(outcome)
    }

    /// For files, which are read again and again: a link that is there keeps the UIDs it has learnt.
    pub(super) fn ensure_link(&mut self, link: Link) -> Result<()> {
        let link = self.spell(link);
        match self.directory.link(&link.accounts) {
            Some(known) if *known == link => Ok(()),
            Some(_) => self.enter_link(&link, Vec::new()),
            None => {
                let uids = self.forget_uids(&link.accounts);
                self.enter_link(&link, uids)
            }
        }
    }

    fn enter_link(&mut self, link: &Link, uids: Vec<(String, u32)>) -> Result<()> {
        self.check_link(link)?;
        let before = self.directory.link(&link.accounts);
        if before != Some(link) || !uids.is_empty() {
            let before = before.map(|before| with_uids(before, uids));
            self.record("user link", about(&link.person), before, Some(link));
            self.set(link.clone());
        }
        Ok(())
    }

    fn check_link(&self, Link { person, accounts, .. }: &Link) -> Result<()> {
        let standing = find(&self.directory, person)?.standing;
        ensure!(standing != Standing::Retired, "{person} is retired for good; add a new person");
        let mut rivals: Vec<_> = self.directory.link(accounts).into_iter().collect();
        if accounts.hosts.is_pattern() {
            ensure!(
                accounts.name.as_str() != "root",
                "no pattern links root; link it exactly, or share it by a rule"
            );
            let overlaps = |other: &&Link| {
                let mut hosts = self.directory.hosts_among(&accounts.hosts);
                hosts.any(|host| host.is_among(&other.accounts.hosts))
            };
            let others =
                self.directory.patterns_for(&accounts.name).filter(|it| it.person != *person);
            rivals.extend(others.filter(overlaps));
        }
        match rivals.iter().find(|rival| rival.person != *person) {
            Some(Link { person, accounts, .. }) => {
                bail!(
                    "{accounts} belongs to {person}, and an account has one owner; unlink it first"
                )
            }
            None => Ok(()),
        }
    }

    pub(super) fn unlink(
        &mut self,
        person: &PersonId,
        Accounts { name, hosts }: Accounts,
    ) -> Result<Outcome> {
        let literal = Accounts { name: name.clone(), hosts: hosts.clone() };
        let resolved = Accounts { name, hosts: resolve(&self.directory, hosts).0 };
        let owned = |accounts| self.directory.link(accounts).filter(|link| link.person == *person);
        let link = owned(&literal).or_else(|| owned(&resolved)).cloned();
        let link = link
            .with_context(|| format!("{person} has no link {literal}; see `avouch user show`"))?;
        let outcome = Outcome::done(format!("{} no longer belongs to {person}.", link.accounts));
        self.remove_link(link);
        Ok(outcome)
    }

    pub(super) fn remove_link(&mut self, link: Link) {
        let uids = self.forget_uids(&link.accounts);
        self.record("user unlink", about(&link.person), Some(with_uids(&link, uids)), NOTHING);
        self.unset(link);
    }

    /// Forgets the UIDs that this link has learnt, and returns them by host.
    fn forget_uids(&mut self, Accounts { name, hosts }: &Accounts) -> Vec<(String, u32)> {
        let mut pins = Vec::new();
        for (host, uid) in self.directory.pins_of(name).filter(|(host, _)| host.is_among(hosts)) {
            let exact = Accounts { name: name.clone(), hosts: Hosts::Named(host.name.clone()) };
            if !hosts.is_pattern() || self.directory.link(&exact).is_none() {
                pins.push((host.name.to_string(), Pin { account: exact.name, host: host.id, uid }));
            }
        }
        pins.iter().for_each(|(_, pin)| self.unset(pin.clone()));
        pins.into_iter().map(|(host, pin)| (host, pin.uid)).collect()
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

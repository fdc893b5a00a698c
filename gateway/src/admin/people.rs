//! `avouch user`: people and their links.

use anyhow::{Context, Result, bail, ensure};
use avouch_protocol::PersonId;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Change, NOTHING, Office, Outcome, hosts::resolve};
use crate::{
    audit::Event,
    directory::{Accounts, Directory, Hosts, Link, Person, Pin, Standing},
};

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum UserCommand {
    /// Add a person. An ID is never given out twice
    Add { person: PersonId },
    /// Say that an account belongs to a person. Linking again accepts a changed UID
    Link {
        person: PersonId,
        /// alice@ws1, or by pattern alice@env=prod or 'alice@*'
        #[arg(value_name = "ACCOUNT@HOST")]
        accounts: Accounts,
        /// Let logins start from the accounts that a pattern covers
        #[arg(long)]
        vouch: bool,
    },
    /// Take a link away
    Unlink {
        person: PersonId,
        #[arg(value_name = "ACCOUNT@HOST")]
        accounts: Accounts,
    },
    /// Shut a person out of every linked account, and end their live logins
    Lock {
        person: PersonId,
        /// Leave their live logins running
        #[arg(long)]
        keep_logins: bool,
    },
    /// Let a locked person in again
    Unlock { person: PersonId },
    /// Shut a person out for good
    Retire {
        person: PersonId,
        /// Leave their live logins running
        #[arg(long)]
        keep_logins: bool,
    },
    /// Show one person
    Show { person: PersonId },
    /// List everyone
    List,
}

impl Office {
    pub(super) async fn user(&self, command: UserCommand) -> Result<Outcome> {
        use {Standing::*, UserCommand as C};
        match command {
            C::Add { person } => self.change(move |it| it.add_person(person)).await,
            C::Link { person, accounts, vouch } => {
                self.change(move |it| it.link(Link { person, accounts, vouch })).await
            }
            C::Unlink { person, accounts } => {
                self.change(move |it| it.unlink(&person, accounts)).await
            }
            C::Lock { person, keep_logins } => {
                self.change(move |it| it.set_standing(&person, Locked, !keep_logins)).await
            }
            C::Unlock { person } => {
                self.change(move |it| it.set_standing(&person, Active, false)).await
            }
            C::Retire { person, keep_logins } => {
                self.change(move |it| it.set_standing(&person, Retired, !keep_logins)).await
            }
            C::Show { person } => {
                let directory = &*self.directory().await?;
                let row = row(directory, find(directory, &person)?);
                Ok(Outcome::fields("person standing since links vouches_from", row))
            }
            C::List => {
                let directory = &*self.directory().await?;
                let rows = directory.people.values().map(|person| row(directory, person));
                let if_empty = "There is no one yet; run `avouch user add PERSON`.";
                Ok(Outcome::table("person standing links", rows, if_empty))
            }
        }
    }
}

pub(super) fn find<'a>(directory: &'a Directory, person: &PersonId) -> Result<&'a Person> {
    let found = directory.people.get(person);
    found.with_context(|| format!("there is no person {person}; see `avouch user list`"))
}

fn row(directory: &Directory, Person { person, standing, since, .. }: &Person) -> Value {
    let links = |only_vouching: bool| -> Vec<_> {
        let links = directory.links_of(person).filter(|link| link.vouch || !only_vouching);
        links.map(|link| &link.accounts).collect()
    };
    json!({
        "person": person, "standing": standing, "since": since,
        "links": links(false), "vouches_from": links(true),
    })
}

pub(super) fn about(person: &PersonId) -> Event {
    Event { person: Some(person.clone()), ..Event::default() }
}

impl Change<'_, '_> {
    fn add_person(&mut self, person: PersonId) -> Result<Outcome> {
        match self.directory.people.get(&person).map(|known| known.standing) {
            Some(Standing::Retired) => {
                bail!("{person} is retired, and an ID is never given out twice")
            }
            Some(_) => bail!("{person} already exists; see `avouch user show`"),
            None => {}
        }
        let note = format!("Added {person}.");
        let added = Person::new(person, self.transaction.now);
        self.record("user add", about(&added.person), NOTHING, Some(&added));
        self.transaction.set(added)?;
        Ok(Outcome::done(note))
    }

    fn set_standing(
        &mut self,
        id: &PersonId,
        standing: Standing,
        end_logins: bool,
    ) -> Result<Outcome> {
        let before = find(self.directory, id)?;
        let is_revival = before.standing == Standing::Retired && standing != Standing::Retired;
        ensure!(!is_revival, "{id} is retired for good; add a new person");
        let (action, word) = match standing {
            Standing::Active => ("user unlock", "not locked"),
            Standing::Locked => ("user lock", "locked"),
            Standing::Retired => ("user retire", "retired"),
        };
        if (before.standing, before.end_logins) != (standing, end_logins) {
            let after =
                Person { person: id.clone(), standing, since: self.transaction.now, end_logins };
            self.record(action, about(id), Some(before), Some(&after));
            self.transaction.set(after)?;
        }
        let logins = if end_logins { ", and their live logins are being ended" } else { "" };
        Ok(Outcome::done(format!("{id} is {word}{logins}.")))
    }

    fn link(&mut self, mut link: Link) -> Result<Outcome> {
        let (hosts, remark) = resolve(self.directory, link.accounts.hosts.clone());
        link.vouch |= !hosts.is_pattern();
        link.accounts.hosts = hosts;
        self.check_link(&link)?;
        let before = self.directory.link(&link.accounts);
        let pins = self.forget_uids(&link.accounts)?;
        if before != Some(&link) || !pins.is_empty() {
            let before = before.map(|before| with_uids(before, pins));
            self.record("user link", about(&link.person), before, Some(&link));
            self.transaction.set(link.clone())?;
        }
        let only = if link.vouch { "" } else { " It only receives logins." };
        let mut outcome =
            Outcome::done(format!("{} belongs to {}.{only}", link.accounts, link.person));
        outcome.notes.extend(remark);
        Ok(outcome)
    }

    fn check_link(&self, Link { person, accounts, .. }: &Link) -> Result<()> {
        let standing = find(self.directory, person)?.standing;
        ensure!(standing != Standing::Retired, "{person} is retired for good; add a new person");
        let mut rivals: Vec<_> = self.directory.link(accounts).into_iter().collect();
        if accounts.hosts.is_pattern() {
            ensure!(
                accounts.name.as_str() != "root",
                "no pattern links root; link it exactly, or share it by a rule"
            );
            let hosts = self.directory.hosts_among(&accounts.hosts);
            let covering =
                hosts.flat_map(|host| self.directory.links_covering(&accounts.name, host));
            rivals.extend(covering.filter(|link| link.accounts.hosts.is_pattern()));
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

    fn unlink(&mut self, person: &PersonId, Accounts { name, hosts }: Accounts) -> Result<Outcome> {
        let literal = Accounts { name: name.clone(), hosts: hosts.clone() };
        let resolved = Accounts { name, hosts: resolve(self.directory, hosts).0 };
        let owned = |accounts| self.directory.link(accounts).filter(|link| link.person == *person);
        let link = owned(&literal).or_else(|| owned(&resolved));
        let link = link
            .with_context(|| format!("{person} has no link {literal}; see `avouch user show`"))?;
        let pins = self.forget_uids(&link.accounts)?;
        self.record("user unlink", about(person), Some(with_uids(link, pins)), NOTHING);
        self.transaction.unset(link.clone())?;
        Ok(Outcome::done(format!("{} no longer belongs to {person}.", link.accounts)))
    }

    /// Forgets the UIDs that this link has learnt, and returns them by host.
    fn forget_uids(&mut self, accounts: &Accounts) -> Result<Vec<(String, u32)>> {
        let mut forgotten = Vec::new();
        for host in self.directory.hosts_among(&accounts.hosts) {
            let exact =
                Accounts { name: accounts.name.clone(), hosts: Hosts::Named(host.name.clone()) };
            let is_outranked = accounts.hosts.is_pattern() && self.directory.link(&exact).is_some();
            if let Some(uid) =
                self.directory.pinned_uid(&accounts.name, host).filter(|_| !is_outranked)
            {
                self.transaction.unset(Pin { account: exact.name, host: host.id, uid })?;
                forgotten.push((host.name.to_string(), uid));
            }
        }
        Ok(forgotten)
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

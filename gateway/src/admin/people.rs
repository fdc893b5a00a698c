//! `avouch user`: people.

use anyhow::{Context, Result, bail, ensure};
use avouch_protocol::{PersonId, Span, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{NOTHING, Office, Outcome, draft::Draft, page::Page};
use crate::{
    audit::Event,
    directory::{Accounts, Details, Directory, Link, Person, Standing, date_or_delay},
};

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum UserCommand {
    /// Add a person. An ID is never given out twice
    Add {
        /// The new ID
        person: PersonId,
        #[command(flatten)]
        details: Details,
    },
    /// Change a person's name, sponsor, contact or due date
    Set {
        /// The person's ID
        person: PersonId,
        #[command(flatten)]
        details: Details,
        /// Forget this detail
        #[arg(long, value_name = "DETAIL", value_parser = ["full-name", "sponsor", "contact", "due"])]
        clear: Vec<String>,
    },
    /// Record that a person still needs their access, and set the next due date
    Revalidate {
        /// The person's ID
        person: PersonId,
        /// A date, or a time from now such as 90d; without it, as the settings say
        #[arg(long, value_name = "DATE", value_parser = date_or_delay)]
        due: Option<Timestamp>,
    },
    /// Say that an account belongs to a person. Linking again accepts a changed UID
    Link {
        /// The person's ID
        person: PersonId,
        /// alice@ws1, or by pattern alice@env=prod or 'alice@*'
        #[arg(value_name = "ACCOUNT@HOST")]
        account: Accounts,
        /// Let logins start from the accounts that a pattern covers
        #[arg(long)]
        vouch: bool,
        /// Take the link away after this long, such as 8h
        #[arg(long = "for", value_name = "TIME")]
        lifetime: Option<Span>,
    },
    /// Take a link away
    Unlink {
        /// The person's ID
        person: PersonId,
        /// As it was linked
        #[arg(value_name = "ACCOUNT@HOST")]
        account: Accounts,
    },
    /// Shut a person out of every linked account, and end their live logins
    Lock(ShutOut),
    /// Let a locked person in again
    Unlock {
        /// The person's ID
        person: PersonId,
    },
    /// Shut a person out for good
    Retire(ShutOut),
    /// Show one person
    Show {
        /// The person's ID
        person: PersonId,
    },
    /// List everyone
    List(Page),
    /// List the logins that are open now
    Logins {
        /// Only this person's
        person: Option<PersonId>,
        #[command(flatten)]
        page: Page,
    },
}

#[derive(clap::Args, Serialize, Deserialize)]
pub struct ShutOut {
    /// The person's ID
    person: PersonId,
    /// Leave their live logins running
    #[arg(long)]
    keep_logins: bool,
}

impl Office {
    pub(super) async fn user(&self, command: UserCommand) -> Result<Outcome> {
        use {Standing::*, UserCommand as C};
        let (directory, every) = (&self.directory, self.gateway.settings.revalidation.every);
        match command {
            C::Add { person, details } => self.edit(move |it| it.add_person(person, details)).await,
            C::Set { person, details, clear } => {
                self.edit(move |it| it.amend(&person, details, &clear)).await
            }
            C::Revalidate { person, due } => {
                self.edit(move |it| it.revalidate(&person, due.unwrap_or(it.now + every))).await
            }
            C::Link { person, account, vouch, lifetime } => {
                let link = move |now| Link {
                    person,
                    accounts: account,
                    vouch,
                    expires: lifetime.map(|it| now + it),
                };
                self.edit(move |it| it.relink(link(it.now))).await
            }
            C::Unlink { person, account } => self.edit(move |it| it.unlink(&person, account)).await,
            C::Lock(who) => {
                self.edit(move |it| it.set_standing(&who.person, Locked, !who.keep_logins)).await
            }
            C::Unlock { person } => {
                self.edit(move |it| it.set_standing(&person, Active, false)).await
            }
            C::Retire(who) => {
                self.edit(move |it| it.set_standing(&who.person, Retired, !who.keep_logins)).await
            }
            C::Show { person } => self.show_person(&person).await,
            C::Logins { person, page } => self.live_logins(person, &page).await,
            C::List(page) => {
                let shape =
                    ("person standing links", "There is no one yet; run `avouch user add PERSON`.");
                Ok(page.table(
                    shape,
                    directory.people.values(),
                    |it| words(directory, it),
                    |it| row(directory, it),
                ))
            }
        }
    }

    async fn show_person(&self, person: &PersonId) -> Result<Outcome> {
        let mut row = row(&self.directory, find(&self.directory, person)?);
        let roles = self.directory.roles.values().filter(|role| role.person == *person);
        row["roles"] = roles.map(|it| format!("{} from {}", it.role.name(), it.from)).collect();
        let links = self.directory.links_of(person);
        let ends: serde_json::Map<_, _> =
            links.filter_map(|it| Some((it.accounts.to_string(), json!(it.expires?)))).collect();
        row["links_end"] = json!(Some(ends).filter(|ends| !ends.is_empty()));
        self.add_password_state(person, &mut row).await?;
        let fields = "person full_name standing since sponsor contact due links vouches_from links_end roles \
            password_state has_codes";
        Ok(Outcome::fields(fields, row))
    }
}

pub(super) fn find<'a>(directory: &'a Directory, person: &PersonId) -> Result<&'a Person> {
    let found = directory.people.get(person);
    found.with_context(|| format!("there is no person {person}; see `avouch user list`"))
}

fn words(directory: &Directory, Person { person, standing, details, .. }: &Person) -> String {
    let links: String = directory.links_of(person).map(|it| format!(" {}", it.accounts)).collect();
    let full_name = details.full_name.as_ref().map_or("", PersonId::as_str);
    format!("{person} {full_name} {standing:?}{links}")
}

fn row(directory: &Directory, Person { person, standing, since, details, .. }: &Person) -> Value {
    let links = |only_vouching: bool| -> Vec<_> {
        let links = directory.links_of(person).filter(|link| link.vouch || !only_vouching);
        links.map(|link| &link.accounts).collect()
    };
    let Details { full_name, sponsor, contact, due } = details;
    json!({
        "person": person, "standing": standing, "since": since,
        "links": links(false), "vouches_from": links(true),
        "full_name": full_name, "sponsor": sponsor, "contact": contact, "due": due,
    })
}

pub(super) fn about(person: &PersonId) -> Event {
    Event { person: Some(person.clone()), ..Event::default() }
}

impl Draft {
    pub(super) fn add_person(&mut self, person: PersonId, details: Details) -> Result<Outcome> {
        match self.directory.people.get(&person).map(|known| known.standing) {
            Some(Standing::Retired) => {
                bail!("{person} is retired, and an ID is never given out twice")
            }
            Some(_) => bail!("{person} already exists; see `avouch user show`"),
            None => {}
        }
        let note = format!("Added {person}.");
        let added = Person { details, ..Person::new(person, self.now) };
        self.record("user add", about(&added.person), NOTHING, Some(&added));
        self.set(added);
        Ok(Outcome::done(note))
    }

    fn amend(&mut self, id: &PersonId, new: Details, clear: &[String]) -> Result<Outcome> {
        let (old, keeps) =
            (find(&self.directory, id)?.details.clone(), |it| !clear.iter().any(|c| c == it));
        let kept = Details {
            full_name: old.full_name.filter(|_| keeps("full-name")),
            sponsor: old.sponsor.filter(|_| keeps("sponsor")),
            contact: old.contact.filter(|_| keeps("contact")),
            due: old.due.filter(|_| keeps("due")),
        };
        self.set_details("user set", id, new.or(kept))?;
        Ok(Outcome::done(format!("Updated {id}.")))
    }

    fn revalidate(&mut self, id: &PersonId, due: Timestamp) -> Result<Outcome> {
        ensure!(due > self.now, "that date has passed");
        let Person { standing, details, .. } = find(&self.directory, id)?.clone();
        self.set_details("user revalidate", id, Details { due: Some(due), ..details })?;
        let still = if standing == Standing::Locked { " They are still locked." } else { "" };
        Ok(Outcome::done(format!("{id} is next due at {}.{still}", due.readable())))
    }

    pub(super) fn set_details(
        &mut self,
        action: &str,
        id: &PersonId,
        details: Details,
    ) -> Result<()> {
        let before = find(&self.directory, id)?.clone();
        if before.details != details {
            self.record(action, about(id), Some(&before.details), Some(&details));
            self.set(Person { details, ..before });
        }
        Ok(())
    }

    pub(super) fn set_standing(
        &mut self,
        id: &PersonId,
        standing: Standing,
        end_logins: bool,
    ) -> Result<Outcome> {
        let before = find(&self.directory, id)?.clone();
        let is_revival = before.standing == Standing::Retired && standing != Standing::Retired;
        ensure!(!is_revival, "{id} is retired for good; add a new person");
        let (action, word) = match standing {
            Standing::Active => ("user unlock", "not locked"),
            Standing::Locked => ("user lock", "locked"),
            Standing::Retired => ("user retire", "retired"),
        };
        if (before.standing, before.end_logins) != (standing, end_logins) {
            let after = Person { standing, since: self.now, end_logins, ..before.clone() };
            self.record(action, about(id), Some(&before), Some(&after));
            self.set(after);
        }
        let logins = if end_logins { ", and their live logins are being ended" } else { "" };
        let outcome = Outcome::done(format!("{id} is {word}{logins}."));
        Ok(
            match standing == Standing::Active
                && before.details.due.is_some_and(|due| due < self.now)
            {
                true => {
                    outcome.noting("Their revalidation is overdue; run `avouch user revalidate`.")
                }
                false => outcome,
            },
        )
    }
}

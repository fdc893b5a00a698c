//! What officers do about people's passwords and codes.

use anyhow::{Context, Result, bail, ensure};
use avouch_password::{Life, Stored};
use avouch_policy::Standing;
use avouch_protocol::{Digest, Id, PersonId, Span, Timestamp};
use avouch_store::{Event, Kind};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::{
    admin::{
        call::{AdminCall, Change},
        outcome::{Outcome, counted},
    },
    alerts::letters::Progress,
    directory::lookup,
    passwords::{
        hosts::PasswordHostsCommand,
        mail,
        pool::PoolCaller,
        records::{Codes, PasswordEntry, PasswordSite},
    },
};

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PasswordCommand {
    /// Give a person a new password, which they must change at its first use
    Reset(Reset),
    /// Say that passwords may have been stolen, and rotate the site key
    Compromised {
        /// Whose password
        #[arg(required_unless_present = "all")]
        person: Option<PersonId>,
        /// Everyone's
        #[arg(long, conflicts_with = "person")]
        all: bool,
    },
    /// Start a new site key. Each password moves to it at its next use
    RotateKey,
    /// List people's passwords and their state
    List,
    /// Show what generated passwords are sized by
    Policy,
    #[command(flatten)]
    Hosts(PasswordHostsCommand),
}

#[derive(clap::Args, Serialize, Deserialize)]
pub struct Reset {
    /// Whose password
    person: PersonId,
    /// Mail it to their contact, and do not show it
    #[arg(long)]
    mail: bool,
    /// Make none: they get their own with `passwd`, in a forwarded login
    #[arg(long, conflicts_with = "mail")]
    claim: bool,
    /// The highest classification that it protects
    #[arg(long, value_name = "TEXT")]
    label: Option<PersonId>,
}

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CodeCommand {
    /// Print a token with which a person can enrol an authenticator app, once, within a day
    Invite {
        /// The person's ID
        person: PersonId,
    },
    /// Stop a person's app from working
    Remove {
        /// The person's ID
        person: PersonId,
    },
}

impl AdminCall {
    pub(crate) async fn password(&self, command: PasswordCommand) -> Result<Outcome> {
        let settings = &self.gateway.settings;
        match command {
            PasswordCommand::Reset(reset) => self.reset(reset).await,
            PasswordCommand::Compromised { person, all } => {
                ensure!(person.is_some() != all, "name one person, or give --all");
                self.compromised(person).await
            }
            PasswordCommand::RotateKey => self.change(|it| it.rotate_site_key(false)).await,
            PasswordCommand::List => self.list_passwords().await,
            PasswordCommand::Hosts(command) => self.password_hosts(command).await,
            PasswordCommand::Policy => {
                let mut row = json!(settings.exposure());
                (row["style"], row["profile"]) =
                    (json!(settings.passwords.style), json!(settings.passwords.profile));
                Ok(Outcome::fields("rate days probability style profile", row))
            }
        }
    }

    pub(crate) async fn code(&self, command: CodeCommand) -> Result<Outcome> {
        self.change(|change| change.code(command)).await
    }

    async fn reset(&self, Reset { person, mail, claim, label }: Reset) -> Result<Outcome> {
        let known = lookup::find_person(&self.directory, &person)?;
        ensure!(known.standing != Standing::Retired, "{person} is retired for good");
        ensure!(
            !mail || known.details.contact.is_some(),
            "{person} has no contact; run `avouch user set --contact`"
        );
        let is_private =
            self.gateway.settings.alerts.smtp.first().is_some_and(|it| it.is_encrypted());
        ensure!(
            !mail || is_private,
            "the first mail server in gateway.toml must be there, and use TLS"
        );
        let password = (!claim).then(|| self.gateway.settings.generate_password());
        let stored = match password.clone() {
            Some(password) => {
                Some(self.gateway.protect(PoolCaller::Gateway, &person, password).await?)
            }
            None => None,
        };
        let within = self.gateway.settings.passwords.lifetimes().first_use;
        let next = match &password {
            None => format!(
                "Within {within}, go to a host by a forwarded login and run `passwd` there."
            ),
            Some(it) if mail => format!(
                "Use this one within {within}; you will be given another:\n\n{}",
                *it.text()
            ),
            Some(_) => format!("Get the new one from them, and use it within {within}."),
        };
        let text = Zeroizing::new(format!(
            "A security officer has reset the Avouch password of {person}. {next}"
        ));
        let letter = self.letter(&person, ("Your password was reset", &text), mail);
        let (id, history) = (person.clone(), self.gateway.settings.passwords.history);
        let posted = letter.as_ref().ok().cloned();
        self.change(move |change| {
            posted.inspect(|letter| letter.post(change.transaction));
            change.reset(&id, stored, label, history)
        })
        .await?;

        let done = format!("It must be used within {within}.");
        let (progress, unsent) = match letter {
            Ok(letter) => (Some(self.try_to_send(letter).await), None),
            Err(why) => (None, Some(why.to_string())),
        };
        let unsent = unsent.or(progress.as_ref().and_then(|it| mail::remark(&person, it)));
        let outcome = match (password, progress) {
            (_, Some(Progress::SetAside(why))) if mail => bail!(
                "the old password is gone, but the new one was not mailed ({why}); reset it again"
            ),
            (_, Some(Progress::Waiting(_))) if mail => {
                Outcome::done(format!("Made a new password for {person}. {done}"))
            }
            (Some(_), _) if mail => {
                Outcome::done(format!("Mailed a new password to {person}. {done}"))
            }
            (Some(it), _) => Outcome::lines(
                [it.text().to_string()],
                json!({ "person": person, "password": *it.text() }),
            )
            .noting(done),
            (None, _) => Outcome::done(format!(
                "{person} has {within} to run `passwd` in a forwarded login."
            )),
        };
        Ok(unsent.into_iter().fold(outcome, Outcome::noting))
    }

    async fn compromised(&self, person: Option<PersonId>) -> Result<Outcome> {
        let mut people = Vec::from_iter(person.clone());
        if person.is_none() {
            self.store.scan(|id, _: PasswordEntry| people.extend(id.parse::<PersonId>())).await?;
        }
        let text = "Your Avouch password may have been stolen, and no longer admits anyone alone. Change it with \
            `passwd` in a forwarded login, or log in with it and a one-time code.";
        let (mut letters, mut unsent) = (Vec::new(), Vec::new());
        for person in &people {
            match self.letter(person, ("Your password may have been stolen", text), false) {
                Ok(letter) => letters.push(letter),
                Err(why) => unsent.push(why.to_string()),
            }
        }
        let (posted, whose) = (letters.clone(), person.clone());
        let compromise = move |change: &mut Change<'_, '_>| {
            posted.iter().for_each(|letter| letter.post(change.transaction));
            change.compromise(whose)
        };
        let outcome = self.change(compromise).await?;
        let count = counted(letters.len(), "mail");
        let remark = match (person, letters.pop()) {
            (Some(person), Some(letter)) => mail::remark(&person, &self.try_to_send(letter).await),
            (None, Some(_)) => {
                Some(format!("Put {count} in the outbox; see `avouch alert sinks`."))
            }
            (_, None) => None,
        };
        Ok(remark.into_iter().chain(unsent).take(20).fold(outcome, Outcome::noting))
    }

    async fn list_passwords(&self) -> Result<Outcome> {
        let (store, mut rows) = (&self.store, Vec::new());
        let (site, now) = (store.write(PasswordSite::of).await?, store.now().await?);
        store
            .scan(|person, entry: PasswordEntry| {
                rows.push(self.password_row(&person, &entry.under(&site), now))
            })
            .await?;
        let if_empty = "No one has a password; run `avouch password reset PERSON`.";
        Ok(Outcome::table("person state set expires failures label", rows, if_empty))
    }

    /// Adds `password` and `has_codes` to a person's row.
    pub(crate) async fn add_password_state(
        &self,
        person: &PersonId,
        row: &mut Value,
    ) -> Result<()> {
        let (store, id) = (&self.store, person.clone());
        let (entry, now) =
            (store.write(move |it| PasswordEntry::of(it, &id)).await?, store.now().await?);
        row["password"] = json!(entry.map(|entry| self.password_row(person.as_str(), &entry, now)));
        row["password_state"] = row["password"]["state"].clone();
        row["has_codes"] = store
            .get::<Codes>(person.to_string())
            .await?
            .is_some_and(|it| it.secret.is_some())
            .into();
        Ok(())
    }

    fn password_row(
        &self,
        person: &str,
        PasswordEntry { stored, life, label, .. }: &PasswordEntry,
        now: Timestamp,
    ) -> Value {
        let rules = self.gateway.settings.passwords.lifetimes();
        let state = match life.state(&rules, now) {
            avouch_password::State::Expired if stored.is_none() => json!("unclaimed"),
            state => json!(state),
        };
        json!({
            "person": person, "state": state, "set": life.set, "first_used": life.first_used,
            "expires": life.expires(&rules).filter(|_| !life.is_initial), "failures": life.failures, "label": label,
            "scheme": stored.as_ref().map(|it| it.scheme), "key_version": stored.as_ref().map(|it| it.key_version),
        })
    }
}

impl Change<'_, '_> {
    fn reset(
        &mut self,
        person: &PersonId,
        stored: Option<Stored>,
        label: Option<PersonId>,
        history: u8,
    ) -> Result<Outcome> {
        let mut entry = PasswordEntry::of(self.transaction, person)?.unwrap_or_default();
        entry.replace(
            stored,
            Life { set: self.transaction.now, is_initial: true, ..Life::default() },
            history,
        );
        entry.label = label.or(entry.label);
        entry.keep(self.transaction, person);
        self.note_password("password reset", Some(person), json!({ "label": entry.label }));
        Ok(Outcome::default())
    }

    fn compromise(&mut self, person: Option<PersonId>) -> Result<Outcome> {
        if let Some(person) = &person {
            let mut entry = PasswordEntry::of(self.transaction, person)?
                .with_context(|| format!("{person} has no password"))?;
            entry.life.is_compromised = true;
            entry.keep(self.transaction, person);
        }
        self.note_password(
            "password compromised",
            person.as_ref(),
            json!({ "all": person.is_none() }),
        );
        let whose =
            person.as_ref().map_or("every password".into(), |it| format!("the password of {it}"));
        let alert =
            Event::alert("password-compromised", format!("{whose} is marked as compromised"));
        self.transaction.record(Event { person: person.clone(), ..alert });
        self.rotate_site_key(person.is_none())?;
        crate::passwords::records::mark_stolen_passwords(self.transaction)?;
        Ok(Outcome::done(format!(
            "From now on {whose} needs a one-time code or a forwarded login, and then a change."
        )).noting("Hosts that check Avouch passwords no longer fall back on their own, once they have heard of this."))
    }

    fn rotate_site_key(&mut self, are_all_stolen: bool) -> Result<Outcome> {
        let mut site = PasswordSite::of(self.transaction)?;
        site.key_version += 1;
        site.stolen = if are_all_stolen { self.transaction.now } else { site.stolen };
        site.keep(self.transaction);
        self.note_password("password rotate-key", None, json!({ "key_version": site.key_version }));
        Ok(Outcome::done(format!("New passwords are kept under key {}.", site.key_version)))
    }

    fn code(&mut self, command: CodeCommand) -> Result<Outcome> {
        let (CodeCommand::Invite { person } | CodeCommand::Remove { person }) = &command;
        lookup::find_person(self.directory, person)?;
        if let CodeCommand::Remove { .. } = command {
            self.transaction.delete::<Codes>(person.as_str());
            self.note_password("code remove", Some(person), Value::Null);
            return Ok(Outcome::done(format!("No code works for {person} now.")));
        }
        let (token, ends) =
            (format!("avc1.{}", Id::random()), self.transaction.now + Span::days(1));
        let mut codes: Codes = self.transaction.get(person.as_str())?.unwrap_or_default();
        codes.invitation = Some((Digest::of(&[token.as_bytes()]), ends));
        self.transaction.put(person.as_str(), &codes, Timestamp::MAX);
        self.note_password("code invite", Some(person), json!({ "expires": ends }));
        let outcome = Outcome::lines([token.clone()], json!({ "token": token }));
        Ok(outcome.noting(format!("{person} gives it to `avouch code enroll`.")))
    }

    fn note_password(&mut self, action: &str, person: Option<&PersonId>, after: Value) {
        let (person, after) = (person.cloned(), Some(after).filter(|it| !it.is_null()));
        self.transaction.record(Event {
            kind: Kind::Password,
            person,
            after,
            ..self.actor.did(action)
        });
    }
}

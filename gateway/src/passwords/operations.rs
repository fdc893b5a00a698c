//! What officers do about people's passwords and codes.

use avouch_api::{
    CodeInvitation, CodeInvite, CodeRemove, Done, NewPassword, Outcome, PasswordCompromised,
    PasswordList, PasswordPolicy, PasswordReset, PasswordRotateKey, PasswordRow, PasswordState,
    Perform, PolicyRow,
};
use avouch_password::{Life, Stored};
use avouch_policy::Standing;
use avouch_protocol::{Digest, Id, PersonId, Span, Timestamp};
use avouch_store::{Event, Kind};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::{
    admin::{
        call::{AdminCall, Change},
        wording::counted,
    },
    alerts::letters::Progress,
    directory::lookup::{self, find_person},
    error::{Error, Result, ensure},
    passwords::{
        mail,
        pool::PoolCaller,
        records::{Codes, PasswordEntry, PasswordSite},
    },
};

impl Perform<PasswordReset, Error> for AdminCall {
    async fn perform(
        &self,
        PasswordReset { person, mail, claim, label }: PasswordReset,
    ) -> Result<Outcome<NewPassword>> {
        let known = lookup::find_person(&self.directory, &person)?;
        ensure!(known.standing != Standing::Retired, Conflict, "{person} is retired for good");
        ensure!(
            !mail || known.details.contact.is_some(),
            Conflict,
            "{person} has no contact; run `avouch user set --contact`"
        );
        let is_private =
            self.gateway.settings.alerts.smtp.first().is_some_and(|it| it.is_encrypted());
        ensure!(
            !mail || is_private,
            Conflict,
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
        let letter = mail::write_letter(self, &person, ("Your password was reset", &text), mail);
        let (id, history) = (person.clone(), self.gateway.settings.passwords.history);
        let posted = letter.as_ref().ok().cloned();
        self.change(move |change| {
            if let Some(letter) = posted {
                letter.post(change.transaction);
            }
            reset(change, &id, stored, label, history)
        })
        .await?;

        let done = format!("It must be used within {within}.");
        let (progress, unsent) = match letter {
            Ok(letter) => (Some(mail::try_to_send(self, letter).await), None),
            Err(why) => (None, Some(why)),
        };
        let unsent = unsent.or(progress.as_ref().and_then(|it| mail::remark(&person, it)));
        let outcome = match (password, progress) {
            (_, Some(Progress::SetAside(why))) if mail => {
                return Err(Error::Unavailable(format!(
                    "the old password is gone, but the new one was not mailed ({why}); reset it again"
                )));
            }
            (_, Some(Progress::Waiting(_))) if mail => {
                Outcome::done(format!("Made a new password for {person}. {done}"))
            }
            (Some(_), _) if mail => {
                Outcome::done(format!("Mailed a new password to {person}. {done}"))
            }
            (Some(it), _) => Outcome::lines(
                [it.text().to_string()],
                NewPassword { person: person.clone(), password: it.text().to_string() },
            )
            .noting(done),
            (None, _) => Outcome::done(format!(
                "{person} has {within} to run `passwd` in a forwarded login."
            )),
        };
        Ok(unsent.into_iter().fold(outcome, Outcome::noting))
    }
}

impl Perform<PasswordCompromised, Error> for AdminCall {
    async fn perform(
        &self,
        PasswordCompromised { person, .. }: PasswordCompromised,
    ) -> Result<Done> {
        let mut people = Vec::from_iter(person.clone());
        if person.is_none() {
            self.store.scan(|id, _: PasswordEntry| people.extend(id.parse::<PersonId>())).await?;
        }
        let text = "Your Avouch password may have been stolen, and no longer admits anyone alone. Change it with \
            `passwd` in a forwarded login, or log in with it and a one-time code.";
        let (mut letters, mut unsent) = (Vec::new(), Vec::new());
        for person in &people {
            match mail::write_letter(
                self,
                person,
                ("Your password may have been stolen", text),
                false,
            ) {
                Ok(letter) => letters.push(letter),
                Err(why) => unsent.push(why),
            }
        }
        let (posted, whose) = (letters.clone(), person.clone());
        let compromise = move |change: &mut Change<'_, '_>| {
            posted.iter().for_each(|letter| letter.post(change.transaction));
            mark_compromised(change, whose)
        };
        let outcome = self.change(compromise).await?;
        let count = counted(letters.len(), "mail");
        let remark = match (person, letters.pop()) {
            (Some(person), Some(letter)) => {
                mail::remark(&person, &mail::try_to_send(self, letter).await)
            }
            (None, Some(_)) => {
                Some(format!("Put {count} in the outbox; see `avouch alert sinks`."))
            }
            (_, None) => None,
        };
        Ok(remark.into_iter().chain(unsent).take(20).fold(outcome, Outcome::noting))
    }
}

impl Perform<PasswordRotateKey, Error> for AdminCall {
    async fn perform(&self, _: PasswordRotateKey) -> Result<Done> {
        self.change(|change| rotate_site_key(change, false)).await
    }
}

impl Perform<PasswordPolicy, Error> for AdminCall {
    async fn perform(&self, _: PasswordPolicy) -> Result<Outcome<PolicyRow>> {
        let settings = &self.gateway.settings;
        let avouch_password::Exposure { rate, days, probability } = settings.exposure();
        let row = PolicyRow {
            rate,
            days,
            probability,
            style: settings.passwords.style,
            profile: settings.passwords.profile,
        };
        Ok(Outcome::fields("rate days probability style profile", row))
    }
}

impl Perform<PasswordList, Error> for AdminCall {
    async fn perform(&self, _: PasswordList) -> Result<Outcome<PasswordRow>> {
        let site = self.store.write(PasswordSite::of).await?;
        let now = self.store.now().await?;
        let mut rows = Vec::new();
        let list =
            |person, entry: PasswordEntry| rows.push(row(self, person, entry.under(&site), now));
        self.store.scan(list).await?;
        let if_empty = "No one has a password; run `avouch password reset PERSON`.";
        Ok(Outcome::table("person state set expires failures label", rows, if_empty))
    }
}

impl Perform<CodeInvite, Error> for AdminCall {
    async fn perform(&self, CodeInvite { person }: CodeInvite) -> Result<Outcome<CodeInvitation>> {
        self.change(move |change| {
            let is_retired = find_person(change.directory, &person)?.standing == Standing::Retired;
            ensure!(!is_retired, Conflict, "{person} is retired");
            let token = format!("avc1.{}", Id::random());
            let ends = change.transaction.now + Span::days(1);
            let mut codes: Codes = change.transaction.get(person.as_str())?.unwrap_or_default();
            codes.invitation = Some((Digest::of(&[token.as_bytes()]), ends));
            change.transaction.put(person.as_str(), &codes, Timestamp::MAX);
            note_password(change, "code invite", Some(&person), json!({ "expires": ends }));
            let outcome = Outcome::lines([token.clone()], CodeInvitation { token });
            Ok(outcome.noting(format!("{person} gives it to `avouch code enroll`.")))
        })
        .await
    }
}

impl Perform<CodeRemove, Error> for AdminCall {
    async fn perform(&self, CodeRemove { person }: CodeRemove) -> Result<Done> {
        self.change(move |change| {
            find_person(change.directory, &person)?;
            change.transaction.delete::<Codes>(person.as_str());
            note_password(change, "code remove", Some(&person), Value::Null);
            Ok(Outcome::done(format!("No code works for {person} now.")))
        })
        .await
    }
}

/// What is known of the person's password, if they have one.
pub(crate) async fn password_of(
    call: &AdminCall,
    person: &PersonId,
) -> Result<Option<PasswordRow>> {
    let id = person.clone();
    let entry = call.store.write(move |transaction| PasswordEntry::of(transaction, &id)).await?;
    let now = call.store.now().await?;
    Ok(entry.map(|entry| row(call, person.to_string(), entry, now)))
}

fn row(call: &AdminCall, person: String, entry: PasswordEntry, now: Timestamp) -> PasswordRow {
    use avouch_password::State;
    let PasswordEntry { stored, life, label, .. } = entry;
    let rules = call.gateway.settings.passwords.lifetimes();
    let state = match life.state(&rules, now) {
        State::Expired if stored.is_none() => PasswordState::Unclaimed,
        State::Good => PasswordState::Good,
        State::Expiring => PasswordState::Expiring,
        State::Expired => PasswordState::Expired,
        State::Compromised => PasswordState::Compromised,
        State::Lapsed => PasswordState::Lapsed,
        State::Locked => PasswordState::Locked,
    };
    PasswordRow {
        person,
        state,
        set: life.set,
        first_used: life.first_used,
        expires: life.expires(&rules).filter(|_| !life.is_initial),
        failures: life.failures,
        label,
        scheme: stored.as_ref().map(|stored| stored.scheme),
        key_version: stored.as_ref().map(|stored| stored.key_version),
    }
}

fn reset(
    change: &mut Change<'_, '_>,
    person: &PersonId,
    stored: Option<Stored>,
    label: Option<PersonId>,
    history: u8,
) -> Result<()> {
    let mut entry = PasswordEntry::of(change.transaction, person)?.unwrap_or_default();
    entry.replace(
        stored,
        Life { set: change.transaction.now, is_initial: true, ..Life::default() },
        history,
    );
    entry.label = label.or(entry.label);
    entry.keep(change.transaction, person);
    note_password(change, "password reset", Some(person), json!({ "label": entry.label }));
    Ok(())
}

fn mark_compromised(change: &mut Change<'_, '_>, person: Option<PersonId>) -> Result<Done> {
    if let Some(person) = &person {
        find_person(change.directory, person)?;
        let mut entry = PasswordEntry::of(change.transaction, person)?
            .ok_or_else(|| Error::NotFound(format!("{person} has no password")))?;
        entry.life.is_compromised = true;
        entry.keep(change.transaction, person);
    }
    note_password(
        change,
        "password compromised",
        person.as_ref(),
        json!({ "all": person.is_none() }),
    );
    let whose =
        person.as_ref().map_or("every password".into(), |it| format!("the password of {it}"));
    let alert = Event::alert("password-compromised", format!("{whose} is marked as compromised"));
    change.transaction.record(Event { person: person.clone(), ..alert });
    rotate_site_key(change, person.is_none())?;
    crate::passwords::records::mark_stolen_passwords(change.transaction)?;
    Ok(Outcome::done(format!(
        "From now on {whose} needs a one-time code or a forwarded login, and then a change."
    )).noting("Hosts that check Avouch passwords no longer fall back on their own, once they have heard of this."))
}

fn rotate_site_key(change: &mut Change<'_, '_>, are_all_stolen: bool) -> Result<Done> {
    let mut site = PasswordSite::of(change.transaction)?;
    site.key_version += 1;
    site.stolen = if are_all_stolen { change.transaction.now } else { site.stolen };
    site.keep(change.transaction);
    note_password(change, "password rotate-key", None, json!({ "key_version": site.key_version }));
    Ok(Outcome::done(format!("New passwords are kept under key {}.", site.key_version)))
}

fn note_password(
    change: &mut Change<'_, '_>,
    action: &str,
    person: Option<&PersonId>,
    after: Value,
) {
    let (person, after) = (person.cloned(), Some(after).filter(|it| !it.is_null()));
    change.transaction.record(Event {
        kind: Kind::Password,
        person,
        after,
        ..change.actor.did(action)
    });
}

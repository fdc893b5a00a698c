//! `avouch gateway reseal` and `rotate-key`: the ways back from tampering and from a theft.

use anyhow::{Result, ensure};
use avouch_policy::{Person, Standing, Ticket};
use avouch_protocol::{HostName, PersonId, Secret};
use avouch_store::{Damage, Event};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    admin::{
        call::{AdminCall, Change},
        options::ChangeOptions,
        outcome::{Outcome, some_of},
    },
    cluster::{heartbeat::Heartbeat, recovery::void_what_was_issued},
    directory::{consequences, draft::Draft},
    keys::master_key::{self, Replacement},
    lifecycle::folder::key_credentials,
    locks::changes::Extent,
    officers::{actor::NOTHING, credentials},
};

#[derive(clap::Args, Serialize, Deserialize)]
pub struct Reseal {
    /// Say what is lost, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Go on although what is lost cannot be named
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args, Serialize, Deserialize)]
pub struct KeyOptions {
    /// The old key may be in other hands: also end all that it could read or forge
    #[arg(long)]
    stolen: bool,
    /// Go on without the gateways that are down; each will need a copy of the new key
    #[arg(long)]
    force: bool,
}

impl AdminCall {
    pub(crate) async fn reseal(&self, options: Reseal) -> Result<Outcome> {
        self.change(move |it| it.reseal(&options)).await
    }

    pub(crate) async fn replace_key(
        &self,
        given: Option<Secret>,
        KeyOptions { stolen, force }: KeyOptions,
    ) -> Result<Outcome> {
        let (store, own) = (&self.store, &self.gateway.member.name);
        let (now, mut others, mut down) = (store.now().await?, Vec::<HostName>::new(), Vec::new());
        for name in self.directory.gateways.keys().filter(|it| *it != own) {
            let is_alive =
                store.get::<Heartbeat>(name.to_string()).await?.is_some_and(|it| it.is_alive(now));
            if is_alive { &mut others } else { &mut down }.push(name.clone());
        }
        ensure!(
            force || down.is_empty(),
            "{} is down, and would miss the new key; start it, remove it, or give --force",
            some_of(&down)
        );
        ensure!(
            !stolen || others.is_empty() || given.is_some(),
            "a thief could pose as a gateway, so copy a new key to each as master.key.new, and give it with --key-file"
        );
        let (is_given, key) = (given.is_some(), given.unwrap_or_else(Secret::random));
        let mut outcome = Outcome::done(format!(
            "The new key is in force on {}.",
            some_of(others.iter().chain([own]))
        ));
        let new =
            Replacement { key, is_given, is_stolen: stolen, others: others.into_iter().collect() };
        master_key::replace(&self.gateway, &self.actor, new).await?;
        outcome.notes.extend(
            (!down.is_empty()).then(|| format!("Copy the new master.key to {}.", some_of(&down))),
        );
        outcome.notes.push(match key_credentials() {
            Some(_) => "Make it the credential master.key on each gateway, and take a new backup.".into(),
            None => "Keep a copy of the new master.key, and take a new backup. Older ones need master.key.old.".into(),
        });
        if stolen {
            self.store.write(consequences::follow_up).await?;
            outcome = outcome
                .noting(VOIDED)
                .noting("Every password is marked as compromised, and every authenticator app is removed.")
                .noting("The thief still has the authorities. Next, run `avouch pki rotate --root`.");
        }
        Ok(outcome)
    }
}

const VOIDED: &str = "Tokens, console sessions, sign-ins, invitations, requests and emergency certificates have ended.";

impl Change<'_, '_> {
    fn reseal(&mut self, Reseal { dry_run, force }: &Reseal) -> Result<Outcome> {
        let Some(damage) = self.transaction.get::<Damage>("")? else {
            return Ok(Outcome::done("The fleet is not halted, so there is nothing to do."));
        };
        let lines =
            damage.rows.iter().map(|name| format!("lost: {name:?}")).chain(damage.remarks.clone());
        let mut outcome = Outcome::lines(lines, json!(damage));
        if *dry_run {
            return Ok(outcome.noting(
                "Make those changes again as root here, and then run `avouch gateway reseal`.",
            ));
        }
        let lost = |kind: &str| damage.rows.iter().any(|name| name.starts_with(kind));
        let is_all_named = damage.remarks.is_empty() && !lost("damage ");
        ensure!(
            *force || is_all_named,
            "not all that is lost can be named, and it may include locks; restore a backup, or review `avouch dump` and give --force"
        );
        let mut draft = Draft::new(self.directory, self.transaction.now, self.actor);
        let people = damage
            .rows
            .iter()
            .flat_map(|name| name.strip_prefix("person ")?.parse::<PersonId>().ok());
        for person in people.filter(|it| !self.directory.people.contains_key(it)) {
            draft.set(Person::new(person.clone(), draft.now));
            draft.shut_out(&person, Standing::Locked, Extent { logins: true, processes: false })?;
            outcome.notes.push(format!("{person} is locked, since their standing was lost."));
        }
        draft.conclude(self.transaction, &ChangeOptions::default())?;
        self.transaction.delete_all::<Ticket>()?;
        if lost("token ") {
            credentials::forget_all(self.transaction)?;
        }
        if !is_all_named {
            void_what_was_issued(self.transaction)?;
            outcome.notes.push(VOIDED.into());
        }
        consequences::follow_up(self.transaction)?;
        self.record("gateway reseal", Event::default(), Some(&damage), NOTHING);
        self.transaction.resume();
        Ok(outcome.noting("The store is accepted as it is, and the fleet goes on."))
    }
}

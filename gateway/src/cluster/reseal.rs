//! `avouch gateway reseal` and `rotate-key`: the ways back from tampering and from a theft.

use avouch_api::{
    ChangeOptions, DamageRow, Done, GatewayReplaceKey, GatewayReseal, KeyOptions, Outcome, Perform,
};
use avouch_policy::{Person, Standing, Ticket};
use avouch_protocol::{HostName, PersonId, Secret};
use avouch_store::{Damage, Event};

use crate::{
    admin::{
        call::{AdminCall, Change},
        wording::some_of,
    },
    cluster::{heartbeat::Heartbeat, recovery::void_what_was_issued},
    directory::{consequences, draft::Draft},
    error::{Error, Result, ensure},
    keys::master_key::{self, Replacement},
    lifecycle::folder::key_credentials,
    locks::changes::Extent,
    officers::{actor::NOTHING, credentials},
};

impl Perform<GatewayReseal, Error> for AdminCall {
    async fn perform(&self, asked: GatewayReseal) -> Result<Outcome<DamageRow>> {
        self.change(move |change| reseal(change, &asked)).await
    }
}

impl Perform<GatewayReplaceKey, Error> for AdminCall {
    async fn perform(&self, asked: GatewayReplaceKey) -> Result<Done> {
        let GatewayReplaceKey { key: given, options: KeyOptions { stolen, force } } = asked;
        let (store, own) = (&self.store, &self.gateway.member.name);
        let (now, mut others, mut down) = (store.now().await?, Vec::<HostName>::new(), Vec::new());
        for name in self.directory.gateways.keys().filter(|it| *it != own) {
            let is_alive =
                store.get::<Heartbeat>(name.to_string()).await?.is_some_and(|it| it.is_alive(now));
            if is_alive { &mut others } else { &mut down }.push(name.clone());
        }
        ensure!(
            force || down.is_empty(),
            Conflict,
            "{} is down, and would miss the new key; start it, remove it, or give --force",
            some_of(&down)
        );
        ensure!(
            !stolen || others.is_empty() || given.is_some(),
            Conflict,
            "a thief could pose as a gateway, so copy a new key to each as master.key.new, and give it with --key-file"
        );
        let (is_given, key) = (given.is_some(), given.unwrap_or_else(Secret::random));
        let mut outcome = Outcome::done(format!(
            "The new key is in force on {}.",
            some_of(others.iter().chain([own]))
        ));
        let new =
            Replacement { key, is_given, is_stolen: stolen, others: others.into_iter().collect() };
        let replaced = master_key::replace(&self.gateway, &self.actor, new).await;
        replaced.map_err(|error| Error::Conflict(format!("{error:#}")))?;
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

fn reseal(
    change: &mut Change<'_, '_>,
    GatewayReseal { dry_run, force }: &GatewayReseal,
) -> Result<Outcome<DamageRow>> {
    let Some(damage) = change.transaction.get::<Damage>("")? else {
        return Ok(Outcome::done("The fleet is not halted, so there is nothing to do."));
    };
    let lines =
        damage.rows.iter().map(|name| format!("lost: {name:?}")).chain(damage.remarks.clone());
    let mut outcome = Outcome::lines(
        lines,
        DamageRow { rows: damage.rows.clone(), remarks: damage.remarks.clone() },
    );
    if *dry_run {
        return Ok(outcome.noting(
            "Make those changes again as root here, and then run `avouch gateway reseal`.",
        ));
    }
    let lost = |kind: &str| damage.rows.iter().any(|name| name.starts_with(kind));
    let is_all_named = damage.remarks.is_empty() && !lost("damage ");
    ensure!(
        *force || is_all_named,
        Conflict,
        "not all that is lost can be named, and it may include locks; restore a backup, or review `avouch dump` and give --force"
    );
    let mut draft = Draft::new(change.directory, change.transaction.now, change.actor);
    let people =
        damage.rows.iter().flat_map(|name| name.strip_prefix("person ")?.parse::<PersonId>().ok());
    for person in people.filter(|it| !change.directory.people.contains_key(it)) {
        draft.set(Person::new(person.clone(), draft.now));
        draft.shut_out(&person, Standing::Locked, Extent { logins: true, processes: false })?;
        outcome.notes.push(format!("{person} is locked, since their standing was lost."));
    }
    draft.conclude(change.transaction, &ChangeOptions::default())?;
    change.transaction.delete_all::<Ticket>()?;
    if lost("token ") {
        credentials::forget_all(change.transaction)?;
    }
    if !is_all_named {
        void_what_was_issued(change.transaction)?;
        outcome.notes.push(VOIDED.into());
    }
    consequences::follow_up(change.transaction)?;
    change.record("gateway reseal", Event::default(), Some(&damage), NOTHING);
    change.transaction.resume();
    Ok(outcome.noting("The store is accepted as it is, and the fleet goes on."))
}

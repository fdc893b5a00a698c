//! `avouch gateway reseal` and `rotate-key`: the ways back from tampering and from a theft.

use avouch_api::{
    ChangeOptions, DamageRow, Done, GatewayReplaceKey, GatewayReseal, KeyOptions, Outcome, Perform,
};
use avouch_policy::{FormerLink, Link, Member, Person, Standing, Ticket};
use avouch_protocol::{HostName, PersonId, Secret};
use avouch_store::{Damage, Event};

use crate::{
    admin::{
        call::{AdminCall, Change},
        wording::some_of,
    },
    approvals::change_request,
    cluster::{
        heartbeat::Heartbeat,
        lost_views::TakenBack,
        recovery::{skip_uids, void_what_was_issued},
    },
    directory::{consequences, draft::Draft},
    error::{Error, Result, ensure},
    keys::master_key::{self, Replacement},
    lifecycle::folder::key_credentials,
    locks::changes::Extent,
    officers::{actor::NOTHING, credentials},
};

impl Perform<GatewayReseal, Error> for AdminCall {
    async fn perform(&self, asked: GatewayReseal) -> Result<Outcome<DamageRow>> {
        let own = self.gateway.member.clone();
        self.change(move |change| reseal(change, own, &asked)).await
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

/// The kinds of row whose loss opens nothing, or whose place [`close_gaps`] fills.
const SAFE_TO_LOSE: [&str; 19] = [
    "person ",
    "former ",
    "second officer",
    "role ",
    "token ",
    "pass ",
    "invitation ",
    "sign-ins ",
    "request ",
    "change request ",
    "emergency ",
    "gateway ",
    "forwarded login ",
    "sink ",
    "clock ",
    "sync ",
    "taken back ",
    "closed login ",
    "writer ",
];

/// Why accepting the store could open something, if it could.
fn risk_of(damage: &Damage) -> Option<String> {
    if !damage.remarks.is_empty() {
        return Some("a rule, link or role that was removed since may be back".into());
    }
    let is_safe = |name: &&String| {
        SAFE_TO_LOSE.iter().any(|kind| name.starts_with(kind))
            || name.strip_prefix("spent ").is_some_and(|run| run != "uids")
    };
    let risky: Vec<_> =
        damage.rows.iter().filter(|name| !is_safe(name)).map(|name| format!("{name:?}")).collect();
    (!risky.is_empty()).then(|| format!("{} may have held access back", some_of(risky)))
}

fn reseal(
    change: &mut Change<'_, '_>,
    own: Member,
    GatewayReseal { dry_run, force }: &GatewayReseal,
) -> Result<Outcome<DamageRow>> {
    let Some(damage) = change.transaction.get::<Damage>("")? else {
        return Ok(Outcome::done("The fleet is not halted, so there is nothing to do."));
    };
    let Damage { rows, remarks, recovered, .. } = damage.clone();
    let lost = rows.iter().map(|name| format!("lost: {name:?}"));
    let from_hosts = recovered.iter().map(|line| format!("from a host: {line}"));
    let lines: Vec<_> = lost.chain(remarks.clone()).chain(from_hosts).collect();
    let mut outcome = Outcome::lines(lines, DamageRow { rows, remarks, recovered });
    let advice = risk_of(&damage).map(|risk| {
        format!("{risk}; as root here, compare `avouch dump` with what it should be, and then run `avouch gateway reseal --force`")
    });
    if *dry_run {
        return Ok(outcome.noting(match advice {
            Some(advice) => format!("Take care: {advice}."),
            None => "Nothing would open. Run `avouch gateway reseal`.".into(),
        }));
    }
    if let Some(advice) = advice.filter(|_| !force) {
        return Err(Error::Conflict(advice));
    }

    outcome.notes.extend(close_gaps(change, &damage.rows)?);
    if damage.rows.contains(&format!("gateway {}", own.name)) {
        change.transaction.set(own)?;
    }
    change.transaction.delete_all::<Ticket>()?;
    if !damage.rows.is_empty() {
        change.transaction.delete_all::<TakenBack>()?;
    }
    if damage.rows.iter().any(|name| name.starts_with("token ")) {
        credentials::forget_all(change.transaction)?;
    }
    if !damage.remarks.is_empty() {
        outcome.notes.push(void_what_was_issued(change.transaction)?);
        skip_uids(change.transaction)?;
    }
    consequences::follow_up(change.transaction)?;
    change.record("gateway reseal", Event::default(), Some(&damage), NOTHING);
    change.transaction.resume()?;
    Ok(outcome.noting("The store is accepted as it is, and the fleet goes on."))
}

/// Gives each lost row that held access back the strictest value that it could have had.
fn close_gaps(change: &mut Change<'_, '_>, lost: &[String]) -> Result<Vec<String>> {
    let mut draft = Draft::new(change.directory, change.transaction.now, change.actor);
    let mut notes = Vec::new();
    let keys = |kind| lost.iter().filter_map(move |name| name.strip_prefix(kind));
    for person in keys("person ").filter_map(|key| key.parse::<PersonId>().ok()) {
        if !change.directory.people.contains_key(&person) {
            draft.set(Person::new(person.clone(), draft.now));
        }
        // It may have been added again meanwhile, with no memory of a lock.
        if !draft.directory.is_shut_out(&person) {
            draft.shut_out(&person, Standing::Locked, Extent { logins: true, processes: false })?;
            notes.push(format!("{person} is locked, since their standing was lost."));
        }
    }
    for (accounts, person) in keys("former ").filter_map(|key| key.split_once('\n')) {
        let link = Link::new(person.parse()?, accounts.parse()?);
        let former = draft.directory.as_former(&link, draft.now);
        draft.set(FormerLink { uids: Default::default(), ..former });
        notes.push(format!("A lock of {person} shuts {accounts}, which they once had."));
    }
    draft.conclude(change.transaction, &ChangeOptions::default())?;
    if keys("second officer").next().is_some() {
        change_request::turn_on(change.transaction, true)?;
        notes.push("Changes wait for a second officer again.".into());
    }
    Ok(notes)
}

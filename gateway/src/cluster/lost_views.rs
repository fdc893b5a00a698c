//! Takes back what a host's views hold, and the store has lost: locks, revocations and UIDs.
//!
//! A view's mark shows that a gateway made it. Even so, nothing here opens anything.

use std::collections::{HashMap, HashSet};

use avouch_api::ChangeOptions;
use avouch_policy::{
    Accounts, ForgottenHost, FormerLink, Host, Hosts, Link, Person, Record, Standing,
};
use avouch_protocol::{
    PersonId, Span, Timestamp, frame,
    view::{FleetView, HostView, LockedAccount, MadeAccount},
};
use avouch_store::{Damage, Event, Seen, StoreError, Transaction, state};
use serde::{Deserialize, Serialize};

use crate::{
    admin::wording::some_of,
    directory::{draft::Draft, lookup::about_person},
    error::Result,
    locks::changes::Extent,
    officers::actor::{Actor, NOTHING},
};

/// Longer than a host may stay away.
const REMEMBERED_FOR: Span = Span::days(400);

/// Kept under [`Seen::id`]. Many hosts have the same view of the fleet, and one of them gives it back.
#[derive(Serialize, Deserialize)]
pub(crate) struct TakenBack;
state!(TakenBack = "taken back");

struct Recovery {
    draft: Draft,
    /// When the view was made. What an officer has done since then stands.
    made: Timestamp,
    /// What is in force again, in words.
    found: Vec<String>,
}

pub(crate) fn is_wanted(
    transaction: &mut Transaction<'_>,
    seen: &Seen,
) -> Result<bool, StoreError> {
    Ok(seen.view.is_some() && transaction.get::<TakenBack>(&seen.id())?.is_none())
}

/// `bytes` must be those of the view that `seen` came with.
pub(crate) fn take_back(
    transaction: &mut Transaction<'_>,
    seen: &Seen,
    bytes: &[u8],
) -> Result<()> {
    let Some(view) = seen.view else { return Ok(()) };
    if !is_wanted(transaction, seen)? {
        return Ok(());
    }
    transaction.put(&seen.id(), &TakenBack, transaction.now + REMEMBERED_FOR);
    let directory = transaction.directory();
    let mut draft = Draft::new(&directory, transaction.now, &Actor::avouch());
    draft.reason = "a host still held this, and the store had lost it".parse().ok();
    let mut recovery = Recovery { draft, made: seen.time, found: Vec::new() };
    match view.host {
        None => recovery.take_fleets(&frame::decode(bytes)?)?,
        Some(id) => recovery.take_hosts(&frame::decode(bytes)?, directory.host_with_id(&id))?,
    }
    let Recovery { draft, found, .. } = recovery;
    draft.conclude(transaction, &ChangeOptions::default())?;
    if found.is_empty() {
        return Ok(());
    }
    let message = format!("the store had lost what a host still held, so {}", some_of(&found));
    transaction.record(Event::alert("store-recovered", message));
    if let Some(mut damage) = transaction.get::<Damage>("")? {
        damage.recovered.extend(found);
        transaction.put("", &damage, Timestamp::MAX);
    }
    Ok(())
}

impl Recovery {
    fn take_fleets(&mut self, view: &FleetView) -> Result<()> {
        let processes_end: HashSet<_> = view.processes_ended.iter().collect();
        for person in &view.ended {
            self.lock(person, Extent { logins: true, processes: processes_end.contains(person) })?;
        }
        for person in &view.processes_ended {
            self.lock(person, Extent { logins: false, processes: true })?;
        }

        for person in &view.locked {
            self.lock(person, Extent::ENTRY_ONLY)?;
        }
        for id in &view.retired {
            let person = self.draft.directory.people.get(id);
            if let Some(person) = person.filter(|person| person.standing == Standing::Locked) {
                let extent = Extent { logins: person.end_logins, processes: person.end_processes };
                self.draft.shut_out(id, Standing::Retired, extent)?;
                self.found.push(format!("{id} is retired again"));
            }
        }

        // That a host is not listed proves nothing: the view may be from a history that never had it.
        let listed: HashMap<_, _> = view.servers.iter().map(|host| (&host.name, host.id)).collect();
        let revoked_names: HashSet<_> = view.revoked_hosts.iter().collect();
        let revoked_keys: HashSet<_> = view.revoked_ssh_keys.iter().collect();
        let is_over = |host: &Host| match listed.get(&host.name) {
            Some(id) => *id != host.id,
            None => {
                revoked_names.contains(&host.name)
                    || host.ssh_keys.iter().any(|ssh| revoked_keys.contains(&ssh.key))
            }
        };
        let directory = self.draft.directory.clone();
        for host in directory.hosts_among(&Hosts::All) {
            if host.enrolled <= self.made && is_over(host) {
                self.draft.revoke(&host.name)?;
                self.found.push(format!("{} is revoked again", host.name));
            }
        }
        for name in view.revoked_hosts.iter().filter(|name| !directory.hosts.contains_key(*name)) {
            let known = directory.forgotten_hosts.get(name).cloned();
            if !known.as_ref().is_some_and(|host| host.was_revoked) {
                let (labels, first_enrolled) = known
                    .map_or((Vec::new(), self.made), |host| (host.labels, host.first_enrolled));
                self.draft.set(ForgottenHost {
                    name: name.clone(),
                    labels,
                    first_enrolled,
                    was_revoked: true,
                });
                self.found.push(format!("the name {name} returns only by --replace"));
            }
        }
        Ok(())
    }

    /// `host` is absent if the store has lost its enrolment too.
    fn take_hosts(&mut self, view: &HostView, host: Option<&Host>) -> Result<()> {
        for locked in &view.locked {
            let extent = Extent { logins: !locked.keeps_logins, processes: locked.ends_processes };
            self.lock(&locked.person, extent)?;
            if let Some(host) = host {
                self.shut(locked, host);
            }
        }
        let people = self.draft.directory.people.values();
        let given: HashSet<_> =
            people.filter_map(|one| Some(one.made_account.as_ref()?.uid)).collect();
        for made in view.made.iter().filter(|made| !given.contains(&made.uid)) {
            self.keep_uid(made);
        }
        Ok(())
    }

    fn lock(&mut self, id: &PersonId, extent: Extent) -> Result<()> {
        let is_settled = |person: &Person| {
            let was_unlocked = person.lock_number > 0 && person.since > self.made;
            person.standing != Standing::Active || was_unlocked
        };
        match self.draft.directory.people.get(id) {
            Some(person) if is_settled(person) => return Ok(()),
            Some(_) => {}
            // Without this, a source would add them again as active.
            None => self.draft.set(Person::new(id.clone(), self.draft.now)),
        }
        self.found.push(format!("{id} is locked again"));
        self.draft.shut_out(id, Standing::Locked, extent)
    }

    /// The link by which the lock shut this account may be lost too.
    fn shut(&mut self, locked: &LockedAccount, host: &Host) {
        let LockedAccount { account, person, by_pattern, uid, .. } = locked;
        let directory = &self.draft.directory;
        let holders = directory.shut_out_holders(account, host);
        if !directory.is_shut_out(person) || holders.iter().any(|holder| holder.person == person) {
            return;
        }
        let accounts = Accounts { name: account.clone(), hosts: Hosts::Named(host.name.clone()) };
        let link = Link { uid: *uid, ..Link::new(person.clone(), accounts.clone()) };
        let former =
            FormerLink { by_pattern: *by_pattern, ..directory.as_former(&link, self.draft.now) };
        let successor = directory.link(&accounts).cloned();
        self.draft.record("user shut", about_person(person), NOTHING, Some(&former));
        self.draft.set(former);
        if let Some(link) = successor {
            self.draft.set(Link { awaits_release: true, ..link });
        }
        self.found.push(format!("{accounts} is shut again"));
    }

    /// No one in the store has this UID. A source may have added the account's person again already.
    fn keep_uid(&mut self, made: &MadeAccount) {
        let directory = &self.draft.directory;
        if directory.kept_uid(&made.name) == Some(made.uid) {
            return;
        }
        let person =
            directory.maker_of(&made.name).and_then(|id| directory.people.get(id)).cloned();
        self.draft.set(Record::KeptUid { account: made.name.clone(), uid: made.uid });
        self.found.push(format!("the account {} keeps UID {}", made.name, made.uid));
        if let Some(person) = person {
            let id = person.person.clone();
            self.draft.record(
                "user account",
                about_person(&id),
                person.made_account.as_ref(),
                Some(made),
            );
            self.draft.set(Person { made_account: Some(made.clone()), ..person });
            self.draft.follow_groups(&id);
        }
    }
}

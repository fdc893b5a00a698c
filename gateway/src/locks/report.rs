//! What a lock has done, what it has yet to do, and what it cannot do.

use std::collections::BTreeSet;

use avouch_api::LockReach;
use avouch_policy::{Directory, Host, Hosts, Person};
use avouch_protocol::{AccountName, HostName, PersonId, Timestamp, report::Method};
use avouch_store::{EventFilter, Kind, Reader, StoredEvent, Transaction, state};
use serde::{Deserialize, Serialize};

use crate::{
    admin::{
        call::AdminCall,
        wording::{counted, some_of},
    },
    directory::lookup::find_person,
    error::Result,
    hosts::{
        health::HostHealth,
        presence::{AccountList, Presences},
    },
};

const PAGE: u64 = 1000;

/// Each host's list of accounts is read for this many of a person's accounts at most.
const MOST_UIDS_COMPARED: usize = 200;

pub(crate) struct LockReport {
    shut: Vec<String>,
    /// Each with why.
    pending: Vec<(HostName, &'static str)>,
    shared: Vec<String>,
    not_reached: Vec<String>,
}

/// The accounts that a person has entered and that their lock does not shut, until an officer
/// releases each. Kept under the person's ID.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct EnteredAccounts {
    /// The newest event that has been looked at.
    searched_to: u64,
    pub(crate) accounts: BTreeSet<(HostName, AccountName)>,
}
state!(EnteredAccounts = "entered");

async fn not_reached(
    call: &AdminCall,
    directory: &Directory,
    person: &Person,
    accounts: &[(&AccountName, &Host)],
) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    let presences = Presences::read(&call.store).await?;
    for (name, host) in accounts {
        let returning = presences.get(host.id).into_iter().flat_map(|presence| &presence.returning);
        for each in returning.filter(|each| each.account == **name) {
            lines.push(format!("{} on {}, which keeps starting as {name}", each.unit, host.name));
        }
    }
    let with_uids = accounts.iter().filter_map(|(name, host)| {
        let mut holders = directory.shut_out_holders(name, host).into_iter();
        Some((*name, *host, holders.find(|it| *it.person == person.person)?.uid?))
    });
    for (name, host, had) in with_uids.take(MOST_UIDS_COMPARED).collect::<Vec<_>>() {
        let list: Option<AccountList> = call.store.peek(host.id.to_string()).await?;
        let mut listed = list.into_iter().flat_map(|list| list.accounts.items);
        if let Some(now) = listed.find(|it| it.name == *name && it.uid != had) {
            let (host, now) = (&host.name, now.uid);
            lines.push(format!("{name}@{host}, whose UID was {had} and is now {now}"));
        }
    }
    Ok(lines)
}

/// Adds what the audit has gained since the last look.
pub(crate) async fn entered(
    call: &AdminCall,
    directory: &Directory,
    person: &PersonId,
) -> Result<BTreeSet<(HostName, AccountName)>> {
    let (store, key) = (&call.store, person.to_string());
    let known: Option<EnteredAccounts> = store.get(key.clone()).await?;
    let last = store.read(Reader::head).await?.last;
    let from = known.as_ref().map_or(0, |known| known.searched_to);
    let mut found = entered_after(call, person, from).await?;
    if known.is_none() {
        let links = directory.links_of(person).map(|link| &link.accounts);
        for accounts in links.chain(directory.former_links_of(person).map(|it| &it.accounts)) {
            let Hosts::Named(host) = &accounts.hosts else { continue };
            found.insert((host.clone(), accounts.name.clone()));
        }
    }
    found.retain(|(host, name)| {
        let host = directory.hosts.get(host);
        host.is_some_and(|it| directory.shut_by(&directory.presumed(name, it), it).is_none())
    });
    if let Some(known) = known.as_ref().filter(|_| found.is_empty()) {
        return Ok(known.accounts.clone());
    }
    if store.is_full() {
        return Ok(known.into_iter().flat_map(|it| it.accounts).chain(found).collect());
    }
    let merge = move |transaction: &mut Transaction<'_>| {
        let mut entered: EnteredAccounts = transaction.get(&key)?.unwrap_or_default();
        if entered.searched_to == from {
            entered.accounts.extend(found);
            entered.searched_to = last;
            transaction.put(&key, &entered, Timestamp::MAX);
        }
        Ok(entered.accounts)
    };
    store.write(merge).await
}

async fn entered_after(
    call: &AdminCall,
    person: &PersonId,
    after: u64,
) -> Result<BTreeSet<(HostName, AccountName)>> {
    let (mut found, mut before) = (BTreeSet::new(), None);
    loop {
        let (person, kind) = (Some(person.clone()), Some(Kind::Login));
        let filter = EventFilter { person, kind, ..EventFilter::default() };
        let page = call.store.read(move |it| it.search(&filter, before, PAGE)).await?;
        before = page.last().map(StoredEvent::id).transpose()?;
        for stored in &page {
            let login = stored.event()?;
            if !matches!(login.method, Some(Method::Ticket | Method::SignIn)) {
                continue;
            }
            if login.id <= after {
                return Ok(found);
            }
            found.extend(login.host.zip(login.account));
        }
        if (page.len() as u64) < PAGE {
            return Ok(found);
        }
    }
}

impl LockReport {
    pub(crate) async fn of(call: &AdminCall, directory: &Directory, id: &PersonId) -> Result<Self> {
        let person = find_person(directory, id)?;
        let host_health = HostHealth::of_all(call).await?;
        let why_pending = |host: &Host| match host_health.has_lock(host, person.lock_number) {
            true if host_health.has_broken_wiring(host) => Some("wiring is broken"),
            true => None,
            false if host_health.is_connected(host) => Some("has not answered"),
            false => Some("not connected"),
        };
        let hosts = directory.hosts_among(&Hosts::All);
        let pending = hosts.filter_map(|it| Some((it.name.clone(), why_pending(it)?))).collect();
        let is_there =
            |host: &HostName| directory.hosts.get(host).is_some_and(|it| it.revoked.is_none());
        let entered = entered(call, directory, id).await?.into_iter();
        let accounts = directory.accounts_shut_by(id);
        let shut: BTreeSet<_> = accounts.iter().map(|(name, host)| (&host.name, *name)).collect();
        let open = entered.filter(|(host, name)| is_there(host) && !shut.contains(&(host, name)));
        let shared = open.map(|(host, name)| format!("{name}@{host}"));
        Ok(Self {
            shut: accounts.iter().map(|(name, host)| format!("{name}@{}", host.name)).collect(),
            pending,
            shared: shared.collect(),
            not_reached: not_reached(call, directory, person, &accounts).await?,
        })
    }

    pub(crate) fn forecast(directory: &Directory, person: &PersonId) -> String {
        format!("{} would be shut.", counted(directory.accounts_shut_by(person).len(), "account"))
    }

    pub(crate) fn is_taken_everywhere(&self) -> bool {
        self.pending.is_empty()
    }

    pub(crate) fn accounts_note(&self) -> String {
        match self.shut.len() {
            0 => "They have held no account on any host.".into(),
            count => format!("It shuts {}: {}.", counted(count, "account"), some_of(&self.shut)),
        }
    }

    pub(crate) fn notes(&self) -> Vec<String> {
        let pending = self.pending.iter().map(|(host, why)| format!("{host} ({why})"));
        let mut notes = vec![match self.pending.len() {
            0 => "Every host has taken the lock.".into(),
            count => format!(
                "Not yet in force on {}: {}. Keys and passwords still work there; \
                 `avouch user show` keeps this list.",
                counted(count, "host"),
                some_of(pending)
            ),
        }];
        if !self.shared.is_empty() {
            notes.push(format!(
                "It does not shut {}, where they may have left a key. Look through each, and then \
                 run `avouch user release ACCOUNT@HOST`.",
                some_of(&self.shared)
            ));
        }
        notes.extend(self.not_reached.iter().map(|what| format!("It does not reach {what}.")));
        notes
    }
}

impl From<LockReport> for LockReach {
    fn from(report: LockReport) -> Self {
        Self {
            accounts_shut: report.shut,
            pending_hosts: report.pending.into_iter().map(|(host, _)| host).collect(),
            shared_accounts: report.shared,
            not_reached: report.not_reached,
        }
    }
}

//! What agents are told to keep on disk.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Mutex, PoisonError},
};

use avouch_protocol::{
    Account, AccountName, Bytes, Digest, HostName, ServiceName, Span, Timestamp, frame,
    view::{FleetView, HostView, LockedAccount, Mapping},
    wire::{Held, Reply},
};

use crate::{
    decision::{self, Passage},
    directory::{Directory, Host, Hosts, Link},
    settings::Settings,
};

/// How long hosts are told to end a person's logins: longer than a host may stay away.
const END_LOGINS_FOR: Span = Span::days(90);

/// The fleet's view is encoded once for all hosts.
#[derive(Default)]
pub(crate) struct Views(Mutex<Option<(u64, Encoded)>>);

#[derive(Clone)]
struct Encoded {
    bytes: Bytes,
    digest: Digest,
}

impl Encoded {
    fn new(view: &impl serde::Serialize) -> Self {
        let bytes = frame::encode(view);
        Self { digest: Digest::of(&[&bytes]), bytes: bytes.into() }
    }

    fn unless_held(self, held: Option<Digest>) -> Option<Bytes> {
        (held != Some(self.digest)).then_some(self.bytes)
    }
}

impl Views {
    /// The parts that differ from what the host holds.
    pub(crate) fn news(
        &self,
        directory: &Directory,
        settings: &Settings,
        host: &Host,
        held: Held,
    ) -> Reply {
        Reply::View {
            fleet: self.fleet(directory, settings).unless_held(held.fleet),
            host: Encoded::new(&host_view(directory, host)).unless_held(held.host),
        }
    }

    fn fleet(&self, directory: &Directory, settings: &Settings) -> Encoded {
        let mut cache = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        cache.take_if(|(revision, _)| *revision != directory.view_revision);
        let encode = || (directory.view_revision, Encoded::new(&fleet_view(directory, settings)));
        cache.get_or_insert_with(encode).1.clone()
    }
}

fn fleet_view(directory: &Directory, settings: &Settings) -> FleetView {
    let good = || directory.hosts_among(&Hosts::All);
    // Machines made from one image share a key, and a replaced host usually keeps its own.
    let in_use: BTreeSet<_> = good().flat_map(|host| &host.ssh_keys).map(|ssh| ssh.key).collect();
    let revoked = directory.revoked_keys.keys().filter(|key| !in_use.contains(key));
    let recent = Timestamp::now() - END_LOGINS_FOR;
    let ended = directory.people.values().filter(|p| p.end_logins && p.since > recent);
    FleetView {
        gateways: directory.gateway_addresses(),
        hosts: good().flat_map(Host::names).cloned().collect(),
        trust: directory.keyring.trust(),
        revoked_ssh_keys: revoked.copied().collect(),
        ended: ended.map(|person| person.person.clone()).collect(),
        limits: settings.limits.guesses(),
        record_unknown_names: settings.audit.record_unknown_names,
    }
}

fn host_view(directory: &Directory, host: &Host) -> HostView {
    let links = directory.links_on(host);
    let locked = links.iter().filter(|link| decision::standing(directory, &link.person).is_err());
    let locked = locked.map(|link| LockedAccount {
        account: link.accounts.name.clone(),
        person: link.person.clone(),
        by_pattern: link.accounts.hosts.is_pattern(),
    });
    let vouching = links
        .iter()
        .filter(|link| link.vouch && directory.rule_sharing(&link.accounts.name, host).is_none());
    HostView {
        mappings: vouching.flat_map(|link| mappings(directory, host, link)).collect(),
        locked: locked.collect(),
        emergency: directory.emergency_account(host).cloned(),
    }
}

/// Where a plain `ssh HOST` from this account must ask for an account of another name.
fn mappings(directory: &Directory, origin: &Host, link: &Link) -> Vec<Mapping> {
    let local = &link.accounts.name;
    let others = directory.links_of(&link.person).filter(|other| other.accounts.name != *local);
    let targets = others.flat_map(|other| directory.hosts_among(&other.accounts.hosts));
    let targets: BTreeMap<_, _> = targets.map(|host| (&host.name, host)).collect();
    // Rules look at neither the UID nor its class.
    let caller = &Account { name: local.clone(), uid: 0, system: false };
    let service = &ServiceName::ssh();
    let mut grouped = BTreeMap::<&AccountName, Vec<HostName>>::new();
    for target in targets.into_values() {
        let passage = Passage::at_best(origin, caller, target, service);
        let doors = decision::doors(directory, &link.person, passage).unwrap_or_default();
        if let Some(door) = doors.first().filter(|d| d.link.is_some() && d.account != local) {
            grouped.entry(door.account).or_default().extend(target.names().cloned());
        }
    }
    let mapping = |(remote, hosts): (&AccountName, _)| Mapping {
        local: local.clone(),
        remote: remote.clone(),
        hosts,
    };
    grouped.into_iter().map(mapping).collect()
}

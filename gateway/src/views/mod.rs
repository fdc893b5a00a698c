//! What agents are told to keep on disk.

pub(crate) mod encoded;
pub(crate) mod host;
pub(crate) mod mappings;
pub(crate) mod watch;

use std::{
    collections::BTreeSet,
    sync::{Mutex, PoisonError},
};

use avouch_pki::HostKey;
use avouch_policy::{Directory, Host, Hosts, Person, Standing};
use avouch_protocol::{
    Difference, Digest, PublicKey, Span, Timestamp,
    view::{FleetView, Server},
    wire::{HeldViews, Reply, ViewMarks},
};
use avouch_store::{MarkedView, Snapshot};

use crate::{
    gateway::Gateway,
    settings::Settings,
    views::{
        encoded::{Encoded, Recent},
        host::HostViews,
    },
};

/// How long hosts are told to end a person's logins: longer than a host may stay away.
const END_LOGINS_FOR: Span = Span::days(90);

/// The fleet's view is encoded once for all hosts.
#[derive(Default)]
pub(crate) struct Views {
    /// With the revision that it is of.
    fleet: Mutex<Option<(u64, Encoded)>>,
    hosts: HostViews,
    recent: Recent,
}

impl Views {
    /// The parts that differ from what the host holds.
    pub(crate) fn news(
        &self,
        gateway: &Gateway,
        directory: &Snapshot,
        host: &Host,
        held: HeldViews,
    ) -> Reply {
        let fleet = Some(self.fleet(directory, &gateway.settings))
            .filter(|view| held.fleet != Some(view.digest));
        let own = self.hosts.unless_held(directory, host, held.host, &self.recent);
        let mark = |view: &Encoded, host| {
            let (digest, length) = (view.digest, view.bytes.len());
            gateway.store.mark(Some(MarkedView { host, digest, length }))
        };
        let marks = ViewMarks {
            fleet: fleet.as_ref().map(|view| mark(view, None)),
            host: own.as_ref().map(|view| mark(view, Some(host.id))),
        };
        if !held.has_bytes || (fleet.is_none() && own.is_none()) {
            let [fleet, host] = [fleet, own].map(|view| Some(view?.bytes));
            return Reply::View { fleet, host, marks };
        }
        let [fleet, host] = [(held.fleet, fleet), (held.host, own)].map(|(held, new)| {
            let new = new?;
            let from_held = held.and_then(|held| self.recent.difference(held, &new));
            Some(from_held.unwrap_or_else(|| Difference::whole(new.bytes, new.digest)))
        });
        Reply::Differences { fleet, host, marks }
    }

    fn fleet(&self, directory: &Snapshot, settings: &Settings) -> Encoded {
        let mut latest = self.fleet.lock().unwrap_or_else(PoisonError::into_inner);
        latest.take_if(|(revision, _)| *revision != directory.view_revision);
        let make = || (directory.view_revision, Encoded::new(&fleet_view(directory, settings)));
        let (_, view) = latest.get_or_insert_with(make);
        self.recent.keep(view.clone());
        view.clone()
    }
}

fn server(host: &Host, directory: &Directory, settings: &Settings) -> Server {
    let keys = fingerprints(host);
    Server {
        id: host.id,
        name: host.name.clone(),
        aliases: directory.other_names(host, &settings.domains),
        former_address: directory.former_address(host),
        class: mappings::class_of(host),
        key: latest_key(host).filter(|key| keys.contains(&HostKey::from(*key).fingerprint())),
        keys,
        tries: host.sshd.as_ref().and_then(|sshd| sshd.tries),
    }
}

/// Of a host that has not described its sshd, only the key that it last renewed with is known.
pub(crate) fn fingerprints(host: &Host) -> Vec<Digest> {
    match &host.sshd {
        Some(sshd) => sshd.keys.clone(),
        None => latest_key(host).map(|key| HostKey::from(key).fingerprint()).into_iter().collect(),
    }
}

fn latest_key(host: &Host) -> Option<PublicKey> {
    host.ssh_keys.iter().max_by_key(|ssh| ssh.expires).map(|ssh| ssh.key)
}

fn fleet_view(directory: &Snapshot, settings: &Settings) -> FleetView {
    let good = || directory.hosts_among(&Hosts::All);
    // Machines made from one image share a key, and a replaced host usually keeps its own.
    let in_use: BTreeSet<_> = good().flat_map(|host| &host.ssh_keys).map(|ssh| ssh.key).collect();
    let revoked = directory.revoked_keys.keys().filter(|key| !in_use.contains(key));
    let kept =
        directory.hosts.values().filter(|host| host.revoked.is_some()).map(|host| &host.name);
    let forgotten = directory.forgotten_hosts.values().filter(|host| host.was_revoked);
    let revoked_hosts: BTreeSet<_> = kept.chain(forgotten.map(|host| &host.name)).collect();
    let recent = Timestamp::now() - END_LOGINS_FOR;
    let lately = |is_meant: fn(&Person) -> bool| {
        let people = directory.people.values().filter(|it| is_meant(it) && it.since > recent);
        people.map(|person| person.person.clone()).collect()
    };
    FleetView {
        gateways: directory.gateway_addresses(),
        servers: good().map(|host| server(host, directory, settings)).collect(),
        trust: directory.keyring.trust(),
        revoked_ssh_keys: revoked.copied().collect(),
        revoked_hosts: revoked_hosts.into_iter().cloned().collect(),
        retired: lately(|person| person.standing == Standing::Retired),
        locked: lately(|person| {
            person.standing != Standing::Active && !person.end_logins && !person.end_processes
        }),
        ended: lately(|person| person.end_logins),
        processes_ended: lately(|person| person.end_processes),
        limits: settings.limits.guesses(),
        record_unknown_names: settings.audit.record_unknown_names,
    }
}

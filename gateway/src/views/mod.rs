//! What agents are told to keep on disk.

pub(crate) mod encoded;
pub(crate) mod host;
pub(crate) mod mappings;
pub(crate) mod watch;

use std::{
    collections::{BTreeSet, VecDeque},
    sync::{Mutex, PoisonError},
};

use avouch_pki::HostKey;
use avouch_policy::{Directory, Host, Hosts, Person};
use avouch_protocol::{
    Digest, PublicKey, Span, Splice, Timestamp,
    view::{FleetView, Server},
    wire::{HeldViews, Reply, ViewMarks},
};
use avouch_store::{MarkedView, Snapshot};

use crate::{
    gateway::Gateway,
    settings::Settings,
    views::{encoded::Encoded, host::HostViews},
};

/// How long hosts are told to end a person's logins: longer than a host may stay away.
const END_LOGINS_FOR: Span = Span::days(90);

/// An agent that holds a view older than these is sent the new one whole.
const VIEWS_KEPT: usize = 8;

/// The fleet's view is encoded once for all hosts.
#[derive(Default)]
pub(crate) struct Views {
    fleet: Mutex<History>,
    hosts: HostViews,
}

#[derive(Default)]
struct History {
    latest: Option<(u64, Encoded)>,
    /// Each with its difference from the latest, once some agent has needed that.
    earlier: VecDeque<(Encoded, Option<Splice>)>,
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
        let mark = |view: &Encoded, host| {
            let (digest, length) = (view.digest, view.bytes.len());
            gateway.store.mark(Some(MarkedView { host, digest, length }))
        };
        let own = Some(self.hosts.of(directory, host)).filter(|own| held.host != Some(own.digest));
        let mut history = self.fleet.lock().unwrap_or_else(PoisonError::into_inner);
        let latest =
            history.latest(directory.view_revision, || fleet_view(directory, &gateway.settings));
        let splice = held.fleet.and_then(|held| history.splice(held, &latest));
        drop(history);
        let fleet = Some(latest).filter(|latest| held.fleet != Some(latest.digest));
        let marks = ViewMarks {
            fleet: fleet.as_ref().map(|view| mark(view, None)),
            host: own.as_ref().map(|view| mark(view, Some(host.id))),
        };
        let host = own.map(|view| view.bytes);
        match splice {
            Some(fleet) => Reply::Spliced { fleet, host, marks },
            None => Reply::View { fleet: fleet.map(|view| view.bytes), host, marks },
        }
    }
}

impl History {
    fn latest(&mut self, revision: u64, view: impl FnOnce() -> FleetView) -> Encoded {
        if let Some((_, old)) = self.latest.take_if(|(known, _)| *known != revision) {
            self.earlier.retain(|(earlier, _)| earlier.digest != old.digest);
            self.earlier.push_front((old, None));
            self.earlier.truncate(VIEWS_KEPT);
            self.earlier.iter_mut().for_each(|(_, splice)| *splice = None);
        }
        self.latest.get_or_insert_with(|| (revision, Encoded::new(&view()))).1.clone()
    }

    fn splice(&mut self, held: Digest, latest: &Encoded) -> Option<Splice> {
        let is_held = |old: &Encoded| old.digest == held && held != latest.digest;
        let (old, splice) = self.earlier.iter_mut().find(|(old, _)| is_held(old))?;
        Some(splice.get_or_insert_with(|| Splice::between(&old.bytes, &latest.bytes)).clone())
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
        ended: lately(|person| person.end_logins),
        processes_ended: lately(|person| person.end_processes),
        limits: settings.limits.guesses(),
        record_unknown_names: settings.audit.record_unknown_names,
    }
}

//! Which account's name ssh must ask for on which hosts.

use std::collections::{BTreeMap, HashSet};

use avouch_policy::{Directory, Host, Hosts, Link, Origin, ProposedLogin, decision};
use avouch_protocol::{
    Account, AccountName, Digest, HostName, ServiceName,
    view::{ClassMapping, HostView, Mapping},
};

/// A mapping with fewer names than this lists them.
const FEW: usize = 8;

/// Where a plain `ssh HOST` from this account must ask for an account of another name.
pub(crate) fn of(directory: &Directory, origin: &Host, link: &Link) -> Vec<Mapping> {
    let local = &link.accounts.name;
    let others = directory.links_of(&link.person).filter(|other| other.accounts.name != *local);
    let targets = others.flat_map(|other| directory.hosts_among(&other.accounts.hosts));
    let targets: BTreeMap<_, _> = targets.map(|host| (&host.name, host)).collect();
    // Rules look at neither the UID nor its class.
    let caller = &Account { name: local.clone(), uid: 0, system: false };
    let service = &ServiceName::ssh();
    let mut grouped = BTreeMap::<&AccountName, Vec<HostName>>::new();
    for target in targets.into_values() {
        // So that ssh has the account's name from the moment of an approval.
        let proposed = ProposedLogin {
            as_if_approved: true,
            ..ProposedLogin::at_best(Origin::Host(origin, caller), target, service)
        };
        let allowed_accounts =
            decision::allowed_accounts(directory, &link.person, proposed).unwrap_or_default();
        if let Some(allowed) =
            allowed_accounts.first().filter(|d| d.link.is_some() && d.account != local)
        {
            grouped.entry(allowed.account).or_default().extend(target.names().cloned());
        }
    }
    let mapping = |(remote, hosts): (&AccountName, _)| Mapping {
        local: local.clone(),
        remote: remote.clone(),
        hosts,
    };
    grouped.into_iter().map(mapping).collect()
}

pub(crate) fn class_of(host: &Host) -> u32 {
    let mut labels: Vec<_> = host.labels.iter().map(ToString::to_string).collect();
    labels.sort();
    let [a, b, c, d, ..] = Digest::of(&[labels.join("\n").as_bytes()]).0;
    u32::from_be_bytes([a, b, c, d])
}

/// Names a class in place of its hosts, where a mapping has several of them and most.
pub(crate) fn by_class(view: &mut HostView, directory: &Directory) {
    if view.mappings.iter().all(|it| it.hosts.len() < FEW) {
        return;
    }
    let mut classes = BTreeMap::<u32, Vec<&Host>>::new();
    directory
        .hosts_among(&Hosts::All)
        .for_each(|host| classes.entry(class_of(host)).or_default().push(host));
    for Mapping { local, remote, hosts } in
        view.mappings.iter_mut().filter(|it| it.hosts.len() >= FEW)
    {
        let mut left: HashSet<_> = hosts.iter().cloned().collect();
        let (local, remote) = (local.clone(), remote.clone());
        let mut whole = ClassMapping { local, remote, classes: Vec::new(), except: Vec::new() };
        for (class, members) in &classes {
            let (mapped, others): (Vec<&Host>, _) =
                members.iter().partition(|it| left.contains(&it.name));
            if mapped.len() > others.len() {
                whole.classes.push(*class);
                whole.except.extend(others.iter().map(|it| it.name.clone()));
                mapped.iter().flat_map(|it| it.names()).for_each(|name| drop(left.take(name)));
            }
        }
        hosts.retain(|name| left.contains(name));
        view.class_mappings.extend((!whole.classes.is_empty()).then_some(whole));
    }
    view.mappings.retain(|it| !it.hosts.is_empty());
}

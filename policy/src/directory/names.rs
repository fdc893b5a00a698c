//! The names by which ssh may reach a host. Each means one host at most.
//!
//! What an officer gave comes first. Then come the names that `domains` make, and last the address
//! that a host has shown to be its own.

use avouch_protocol::{HostName, SshName};

use super::{Directory, records::Host};

impl Directory {
    pub fn resolve(&self, name: &SshName, domains: &[HostName]) -> Option<&Host> {
        let by_name = |name: HostName| self.host(&name).or_else(|| self.in_domains(&name, domains));
        (name.as_host_name().map_or_else(|| self.host_with_alias(name), by_name))
            .or_else(|| self.owner_of_address(name))
    }

    /// Every name of the host but its own.
    pub fn other_names(&self, host: &Host, domains: &[HostName]) -> Vec<SshName> {
        let mut names = host.all_aliases();
        let address = host.seen.iter().map(|seen| seen.address.clone());
        for name in other_forms(&host.name, domains).map(SshName::from).chain(address) {
            let is_its = self.resolve(&name, domains).is_some_and(|it| it.id == host.id);
            if is_its && !names.contains(&name) && name.as_str() != host.name.as_str() {
                names.push(name);
            }
        }
        names
    }

    /// The address of a host that has gone, unless it now means another.
    pub fn former_address(&self, host: &Host) -> Option<SshName> {
        let seen = host.seen.as_ref().filter(|seen| seen.is_own && !seen.is_current)?;
        let is_free = self.resolve(&seen.address, &[]).is_none()
            && self.hosts_seen_at(&seen.address).next().is_none();
        is_free.then(|| seen.address.clone())
    }

    pub fn hosts_seen_at(&self, address: &SshName) -> impl Iterator<Item = &Host> + use<'_> {
        self.indexes.hosts_by_address.get(address).filter_map(|name| self.hosts.get(name))
    }

    /// Hosts behind one router could each claim its address, so a shared one is no one's.
    fn owner_of_address(&self, address: &SshName) -> Option<&Host> {
        let mut seen = self.hosts_seen_at(address);
        let (host, other) = (seen.next()?, seen.next());
        (other.is_none() && host.seen.as_ref()?.is_own).then_some(host)
    }

    fn in_domains(&self, name: &HostName, domains: &[HostName]) -> Option<&Host> {
        other_forms(name, domains).find_map(|other| self.hosts.get(&other))
    }
}

/// A short name in each domain, or a full name without its domain.
fn other_forms(name: &HostName, domains: &[HostName]) -> impl Iterator<Item = HostName> {
    domains.iter().filter_map(move |domain| match name.as_str().split_once('.') {
        None => format!("{name}.{domain}").parse().ok(),
        Some((short, rest)) => short.parse().ok().filter(|_| rest == domain.as_str()),
    })
}

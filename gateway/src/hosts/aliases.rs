//! `avouch host alias`.

use std::net::IpAddr;

use anyhow::{Result, bail, ensure};
use avouch_policy::Host;
use avouch_protocol::{HostName, SshName, transport::GATEWAY_NAME};
use serde_json::json;

use crate::{
    admin::{call::Change, outcome::Outcome},
    directory::lookup::{about_host, find_host},
};

pub(crate) const MAX_ALIASES: usize = 16;

impl Change<'_, '_> {
    pub(crate) fn alias(
        &mut self,
        name: &HostName,
        (given, remove): (Vec<SshName>, bool),
        domains: &[HostName],
    ) -> Result<Outcome> {
        let host = find_host(self.directory, name)?;
        let (before, mut after) = (host.all_aliases(), host.all_aliases());
        for alias in given {
            if remove {
                ensure!(
                    before.contains(&alias),
                    "{name} has no alias {alias}; see `avouch host show`"
                );
                after.retain(|kept| *kept != alias);
            } else if !after.contains(&alias) && alias.as_str() != host.name.as_str() {
                self.check_alias(host, &alias, domains)?;
                after.push(alias);
            }
        }
        ensure!(after.len() <= MAX_ALIASES, "a host can have at most {MAX_ALIASES} aliases");
        if after != before {
            let [before, now] = [&before, &after].map(|it| json!({ "aliases": it }));
            self.record("host alias", about_host(host), Some(before), Some(now));
            self.transaction.set(with_aliases(host, &after))?;
        }
        let list: Vec<_> = after.iter().map(SshName::as_str).collect();
        Ok(Outcome::done(match list.is_empty() {
            true => format!("{} has no alias.", host.name),
            false => format!("{} is also {}.", host.name, list.join(", ")),
        }))
    }

    fn check_alias(&self, host: &Host, alias: &SshName, domains: &[HostName]) -> Result<()> {
        let address = alias.as_str().parse::<IpAddr>().ok();
        let is_everyones = address.is_some_and(|it| it.is_loopback() || it.is_unspecified());
        ensure!(
            !is_everyones && alias.as_str() != "localhost",
            "{alias} is a name of every machine"
        );
        ensure!(host.revoked.is_none(), "{} is revoked", host.name);
        if let Some(other) = self.directory.resolve(alias, domains).filter(|it| it.id != host.id) {
            bail!("refused (name-taken): {alias} is a name of {}", other.name);
        }
        // A gateway's machine may be enrolled, under one of the gateway's names.
        let is_named = |name: &HostName| name.as_str() == alias.as_str();
        let mut others =
            self.directory.gateways.values().filter(|it| it.names().all(|name| *name != host.name));
        let is_gateways =
            alias.as_str() == GATEWAY_NAME || others.any(|it| it.names().any(is_named));
        ensure!(!is_gateways, "refused (name-taken): {alias} is a name of a gateway");
        Ok(())
    }
}

fn with_aliases(host: &Host, all: &[SshName]) -> Host {
    let aliases: Vec<_> = all.iter().filter_map(SshName::as_host_name).collect();
    Host {
        ipv6_aliases: all.iter().filter(|it| it.as_host_name().is_none()).cloned().collect(),
        aliases,
        ..host.clone()
    }
}

//! `avouch host alias`.

use std::net::IpAddr;

use avouch_api::{Done, HostAlias, Outcome, Perform};
use avouch_policy::Host;
use avouch_protocol::{HostName, SshName, transport::GATEWAY_NAME};
use serde_json::json;

use crate::{
    admin::call::{AdminCall, Change},
    directory::lookup::{about_host, find_host},
    error::{Error, Result, ensure},
};

pub(crate) const MAX_ALIASES: usize = 16;

impl Perform<HostAlias, Error> for AdminCall {
    async fn perform(&self, asked: HostAlias) -> Result<Done> {
        let domains = self.gateway.settings.domains.clone();
        self.change(move |change| set_aliases(change, asked, &domains)).await
    }
}

fn set_aliases(
    change: &mut Change<'_, '_>,
    asked: HostAlias,
    domains: &[HostName],
) -> Result<Done> {
    let HostAlias { name, aliases: given, remove } = asked;
    let host = find_host(change.directory, &name)?;
    let (before, mut after) = (host.all_aliases(), host.all_aliases());
    for alias in given {
        if remove {
            ensure!(
                before.contains(&alias),
                NotFound,
                "{name} has no alias {alias}; see `avouch host show`"
            );
            after.retain(|kept| *kept != alias);
        } else if !after.contains(&alias) && alias.as_str() != host.name.as_str() {
            check_alias(change, host, &alias, domains)?;
            after.push(alias);
        }
    }
    ensure!(
        after.len() <= MAX_ALIASES,
        Unacceptable,
        "a host can have at most {MAX_ALIASES} aliases"
    );
    if after != before {
        let [before, now] = [&before, &after].map(|it| json!({ "aliases": it }));
        change.record("host alias", about_host(host), Some(before), Some(now));
        change.transaction.set(with_aliases(host, &after))?;
    }
    let list: Vec<_> = after.iter().map(SshName::as_str).collect();
    Ok(Outcome::done(match list.is_empty() {
        true => format!("{} has no alias.", host.name),
        false => format!("{} is also {}.", host.name, list.join(", ")),
    }))
}

fn check_alias(
    change: &mut Change<'_, '_>,
    host: &Host,
    alias: &SshName,
    domains: &[HostName],
) -> Result<()> {
    let address = alias.as_str().parse::<IpAddr>().ok();
    let is_everyones = address.is_some_and(|it| it.is_loopback() || it.is_unspecified());
    ensure!(
        !is_everyones && alias.as_str() != "localhost",
        Unacceptable,
        "{alias} is a name of every machine"
    );
    ensure!(host.revoked.is_none(), Conflict, "{} is revoked", host.name);
    if let Some(other) = change.directory.resolve(alias, domains).filter(|it| it.id != host.id) {
        return Err(Error::Conflict(format!(
            "refused (name-taken): {alias} is a name of {}",
            other.name
        )));
    }
    // A gateway's machine may be enrolled, under one of the gateway's names.
    let is_named = |name: &HostName| name.as_str() == alias.as_str();
    let mut others =
        change.directory.gateways.values().filter(|it| it.names().all(|name| *name != host.name));
    let is_gateways = alias.as_str() == GATEWAY_NAME || others.any(|it| it.names().any(is_named));
    ensure!(!is_gateways, Conflict, "refused (name-taken): {alias} is a name of a gateway");
    Ok(())
}

fn with_aliases(host: &Host, all: &[SshName]) -> Host {
    let aliases: Vec<_> = all.iter().filter_map(SshName::as_host_name).collect();
    Host {
        ipv6_aliases: all.iter().filter(|it| it.as_host_name().is_none()).cloned().collect(),
        aliases,
        ..host.clone()
    }
}

//! `avouch gateway check`: finds the mistakes that would otherwise show only at a restart.

use std::{
    fs,
    net::{IpAddr, SocketAddr, UdpSocket},
};

use anyhow::{Context, Result, ensure};
use avouch_outbound::NameCheck;
use avouch_protocol::{Dirs, settings};

use crate::{lifecycle::folder::StateFolder, serve::web::certificate, settings::Settings};

/// Reads the settings, and the files that they name, as the gateway's own account would.
pub fn check_settings(dirs: &Dirs) -> Result<()> {
    StateFolder::of(dirs).become_owner()?;
    let settings: Settings = settings::load(&dirs.gateway_settings())?;
    certificate::check_files(&settings.console)?;
    settings.ldap.iter().try_for_each(|ldap| ldap.check())?;
    settings.oidc.iter().try_for_each(|oidc| oidc.check())?;
    for sink in settings.alerts.sinks() {
        sink.tls_files().client_config(NameCheck::Required).with_context(|| sink.name())?;
    }
    let (console, metrics) = (settings.console.listen, settings.metrics.listen);
    let mut seen = Vec::<(&str, SocketAddr)>::new();
    for (key, address) in
        [("listen", settings.listen), ("console.listen", console), ("metrics.listen", metrics)]
    {
        let Some(address) = address else { continue };
        // The running gateway holds the port itself, so any other is tried.
        UdpSocket::bind((address.ip(), 0))
            .with_context(|| format!("{key}: this machine cannot listen on {}", address.ip()))?;
        ensure!(!is_anothers(address), "{key}: another program listens on port {}", address.port());
        for (other, taken) in &seen {
            let is_everywhere = address.ip().is_unspecified() || taken.ip().is_unspecified();
            let is_same = address.port() == taken.port() && (is_everywhere || address == *taken);
            ensure!(!is_same || address.port() == 0, "{key} and {other} name the same port");
        }
        seen.push((key, address));
    }
    Ok(())
}

/// Whether a process of another account has the TCP port, by the kernel's tables (proc_net(5)).
fn is_anothers(wanted: SocketAddr) -> bool {
    const LISTENING: &str = "0A";
    let own_uid = nix::unistd::geteuid().to_string();
    let parse_address = |hex: &str| {
        let words = hex
            .as_bytes()
            .chunks(8)
            .map(|word| u32::from_str_radix(str::from_utf8(word).ok()?, 16).ok());
        let bytes: Vec<u8> = words.flatten().flat_map(u32::to_ne_bytes).collect();
        let as_v4 = <[u8; 4]>::try_from(&bytes[..]).map(IpAddr::from);
        as_v4.or_else(|_| <[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from)).ok()
    };
    let clashes = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let (address, port) = fields.get(1)?.split_once(':')?;
        let address = parse_address(address)?;
        let overlaps =
            address == wanted.ip() || address.is_unspecified() || wanted.ip().is_unspecified();
        Some(
            overlaps
                && u16::from_str_radix(port, 16) == Ok(wanted.port())
                && *fields.get(3)? == LISTENING
                && *fields.get(7)? != own_uid,
        )
    };
    ["/proc/net/tcp", "/proc/net/tcp6"].into_iter().any(|table| {
        fs::read_to_string(table)
            .unwrap_or_default()
            .lines()
            .any(|line| clashes(line) == Some(true))
    })
}

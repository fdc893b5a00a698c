//! The files that ssh and sshd read from the agent's state folder.

use std::{collections::BTreeSet, env, fs, io};

use avouch_pki::{authority_line, public_key_line};
use avouch_protocol::{
    Dirs, HostName, PublicKey,
    files::{self, Access},
    frame,
    ssh::AuthorityKey,
    view::{FleetView, HostView, Mapping, Trust},
    wire::Credentials,
};
use serde::{Deserialize, Serialize};

use super::{
    site::Site,
    ssh_config, sshd,
    state::{self, Installation, State},
};

/// All that OpenSSH needs to know of the fleet.
#[derive(Serialize, Deserialize)]
pub(super) struct Facts {
    pub(super) name: HostName,
    /// Never empty: it holds this host's own name.
    pub(super) hosts: BTreeSet<HostName>,
    pub(super) mappings: Vec<Mapping>,
    pub(super) user_authorities: Vec<AuthorityKey>,
    pub(super) host_authorities: Vec<AuthorityKey>,
    pub(super) revoked: Vec<PublicKey>,
}

/// Brings the generated files up to date. A file that would not change is not written.
pub(crate) fn apply(
    dirs: &Dirs,
    credentials: &Credentials,
    fleet: &FleetView,
    host: &HostView,
) -> io::Result<()> {
    let state = State::of(dirs);
    let _lock = state.lock()?;
    let installation = state::load(&state.installation())?;
    let facts = Facts::new(credentials, fleet, host);
    write(dirs, &facts, installation.as_ref())?;
    files::write(&state.facts(), &frame::encode(&facts), Access::Public)?;
    keep_certificate(&state, credentials.ssh_certificate.as_deref(), installation.is_some())
}

pub(super) fn write(
    dirs: &Dirs,
    facts: &Facts,
    installation: Option<&Installation>,
) -> io::Result<()> {
    let state = State::of(dirs);
    let config = match installation {
        Some(found) => ssh_config::render(dirs, facts, &found.program, &found.known_hosts),
        None => {
            ssh_config::render(dirs, facts, &env::current_exe()?, &ssh_config::STOCK_KNOWN_HOSTS)
        }
    };
    let site_authorities = match installation.is_some() || state::serves_sshd(dirs) {
        true => Site::read()?.authorities(),
        false => String::new(),
    };
    let authorities = facts.user_authorities(&site_authorities);
    files::write(&state.user_authorities(), authorities.as_bytes(), Access::Public)?;
    files::write(&state.known_hosts(), facts.known_hosts().as_bytes(), Access::Public)?;
    files::write(&state.ssh_config(), config.as_bytes(), Access::Public)
}

fn keep_certificate(state: &State, certificate: Option<&str>, installed: bool) -> io::Result<()> {
    let path = state.host_certificate();
    let Some(line) = certificate.map(|line| format!("{line}\n")) else {
        return files::remove(&path);
    };
    if installed && !fs::read(&path).is_ok_and(|old| old == line.as_bytes()) {
        files::write(&state.reload_due(), b"", Access::Public)?;
    }
    files::write(&path, line.as_bytes(), Access::Public)?;
    if installed && state.reload_due().exists() {
        sshd::take_up_certificate().map_err(|error| io::Error::other(format!("{error:#}")))?;
        files::remove(&state.reload_due())?;
    }
    Ok(())
}

impl Facts {
    fn new(credentials: &Credentials, fleet: &FleetView, host: &HostView) -> Self {
        let trust = later(&fleet.trust, &credentials.trust);
        Self {
            name: credentials.name.clone(),
            hosts: fleet.hosts.iter().chain([&credentials.name]).cloned().collect(),
            mappings: host.mappings.clone(),
            user_authorities: trust.ssh_user.clone(),
            host_authorities: trust.ssh_host.clone(),
            revoked: fleet.revoked_ssh_keys.clone(),
        }
    }

    /// Ours come first, because sshd stops reading at a line that it cannot parse.
    fn user_authorities(&self, site: &str) -> String {
        let ours = lines("", self.user_authorities.iter().filter_map(authority_line));
        format!(
            "{}{ours}# Copied from the site's own TrustedUserCAKeys:\n{site}",
            ssh_config::HEADER
        )
    }

    /// The authorities speak for the fleet's names alone, so they cannot pose as any other server.
    fn known_hosts(&self) -> String {
        let authority = format!("@cert-authority {} ", ssh_config::list(&self.hosts));
        let trusted = lines(&authority, self.host_authorities.iter().filter_map(authority_line));
        let revoked = lines("@revoked * ", self.revoked.iter().map(public_key_line));
        format!("{}{trusted}{revoked}", ssh_config::HEADER)
    }
}

/// Credentials carry the authorities too, for the time before a view as new as they arrives.
fn later<'a>(viewed: &'a Trust, issued: &'a Trust) -> &'a Trust {
    if viewed.ssh_user.is_empty() || viewed.newest < issued.newest { issued } else { viewed }
}

fn lines(prefix: &str, keys: impl Iterator<Item = String>) -> String {
    keys.map(|key| format!("{prefix}{key}\n")).collect()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use avouch_protocol::{Id, Secret, SigningKey, Timestamp};

    use super::*;

    fn trust(newest: u32) -> Trust {
        Trust { newest, ..avouch_pki::Keyring::generate(Timestamp::now()).unwrap().trust() }
    }

    fn credentials() -> Credentials {
        Credentials {
            id: Id::random(),
            name: "ws1".parse().unwrap(),
            chain: Vec::new(),
            trust: trust(1),
            ssh_key: None,
            ssh_certificate: Some("a certificate".into()),
            generation: 1,
            issued: Timestamp::now(),
            expires: Timestamp::now(),
            name_key: Secret::random(),
        }
    }

    #[test]
    fn authorities_are_trusted_for_fleet_names_only_and_revoked_keys_for_none() {
        let revoked = SigningKey::generate().public();
        let fleet = FleetView {
            hosts: vec!["db1".parse().unwrap()],
            trust: trust(1),
            revoked_ssh_keys: vec![revoked],
            ..FleetView::default()
        };
        let text = Facts::new(&credentials(), &fleet, &HostView::default()).known_hosts();
        let lines: Vec<_> = text.lines().filter(|line| !line.starts_with('#')).collect();
        let trusted = format!(
            "@cert-authority db1,ws1 {}",
            authority_line(&fleet.trust.ssh_host[0]).unwrap()
        );
        assert_eq!(lines, [trusted, format!("@revoked * {}", public_key_line(&revoked))]);
    }

    #[test]
    fn a_view_older_than_the_credentials_does_not_set_the_authorities() {
        let (none, old, new) = (Trust::default(), trust(1), trust(2));
        assert_eq!(later(&none, &old), &old);
        assert_eq!(later(&old, &new), &new);
        assert_eq!(later(&new, &old), &new);
    }

    #[test]
    fn applying_the_same_again_rewrites_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let (dirs, credentials) = (Dirs::under(folder.path()), credentials());
        let inodes_after_applying = || {
            apply(&dirs, &credentials, &FleetView::default(), &HostView::default()).unwrap();
            let entries = fs::read_dir(State::of(&dirs).folder()).unwrap().flatten();
            entries.map(|entry| entry.metadata().unwrap().ino()).collect::<BTreeSet<_>>()
        };
        assert_eq!(inodes_after_applying(), inodes_after_applying());
        assert!(!state::is_installed(&dirs));
    }
}

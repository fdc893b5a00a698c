//! Wires the ssh client.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, ensure};
use avouch_protocol::HostName;

use super::{
    changes::Changes,
    install::HEADER,
    program::{self, Effective, Version},
    state::State,
};

const SSH_CONFIG: &str = "/etc/ssh/ssh_config";
pub(super) const DROP_IN: &str = "/etc/ssh/ssh_config.d/00-avouch.conf";

/// No fleet has this name, so ssh's settings for it are the site's alone (RFC 6761).
const OUTSIDER: &str = "outside.avouch.invalid";

pub(super) struct Ssh(PathBuf);

impl Ssh {
    pub(super) fn find() -> Option<Self> {
        program::find("ssh").map(Self)
    }

    pub(super) fn check(&self) -> Result<()> {
        Version::check(&self.0)
    }

    pub(super) fn site_known_hosts(&self) -> Result<Vec<String>> {
        Ok(known_hosts(&self.effective(OUTSIDER)?).map(str::to_owned).collect())
    }

    /// ssh passes over an `Include` of a file that is missing, so it never depends on the agent.
    pub(super) fn wire(&self, state: &State, own: &HostName, changes: &mut Changes) -> Result<()> {
        let text = format!("{HEADER}Include {}\n", state.ssh_config().display());
        changes.write(Path::new(DROP_IN), text)?;
        self.check_wired(state, own)
    }

    pub(super) fn check_wired(&self, state: &State, own: &HostName) -> Result<()> {
        let settings = self.effective(own.as_str())?;
        ensure!(
            known_hosts(&settings).any(|file| Path::new(file) == state.known_hosts()),
            "ssh does not take its settings from {DROP_IN}; make `Include \
             /etc/ssh/ssh_config.d/*.conf` the first line of {SSH_CONFIG}"
        );
        settings.check_accepts_our_authorities(SSH_CONFIG)
    }

    /// Naming the system's file keeps root's own `~/.ssh/config` out of the answer.
    fn effective(&self, host: &str) -> Result<Effective> {
        Effective::from(Command::new(&self.0).args(["-G", "-F", SSH_CONFIG, host]))
    }
}

fn known_hosts(settings: &Effective) -> impl Iterator<Item = &str> {
    let files = settings.get("GlobalKnownHostsFile").unwrap_or_default().split_whitespace();
    files.filter(|file| *file != "none")
}

//! What the set-up keeps in the agent's state folder.

use std::{
    fs::{File, OpenOptions},
    io,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use avouch_protocol::{
    Dirs,
    files::{self, Access},
    frame,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::pam;

/// The paths of the set-up's files.
pub(super) struct State {
    folder: PathBuf,
}

/// What `install` found and did. While its file exists, the host counts as installed.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Installation {
    /// The `avouch` that ssh and sshd run.
    pub(super) program: PathBuf,
    /// The site's own `GlobalKnownHostsFile`s.
    pub(super) known_hosts: Vec<String>,
    pub(super) pam: pam::Record,
}

pub(crate) fn is_installed(dirs: &Dirs) -> bool {
    State::of(dirs).installation().exists()
}

/// Whether root on this host has agreed to have passwords checked at the gateway.
pub(crate) fn takes_passwords(dirs: &Dirs) -> bool {
    State::of(dirs).takes_passwords().exists()
}

/// Whether this agent speaks for the machine's sshd. One under `--dir`, such as the demo's, has
/// nothing to do with it unless it was installed.
pub(super) fn serves_sshd(dirs: &Dirs) -> bool {
    dirs.base().is_none() || is_installed(dirs)
}

impl State {
    pub(super) fn of(dirs: &Dirs) -> Self {
        Self { folder: dirs.agent_state().join("ssh") }
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(super) fn ssh_config(&self) -> PathBuf {
        self.folder.join("ssh_config")
    }

    pub(super) fn known_hosts(&self) -> PathBuf {
        self.folder.join("known_hosts")
    }

    pub(super) fn user_authorities(&self) -> PathBuf {
        self.folder.join("user_authorities")
    }

    pub(super) fn host_certificate(&self) -> PathBuf {
        self.folder.join("host_certificate")
    }

    /// Exists from the renewal of the host certificate until sshd is sure to present the new one.
    pub(super) fn reload_due(&self) -> PathBuf {
        self.folder.join("reload_due")
    }

    /// What the files above were made from, so that `install` can remake them with no daemon.
    pub(super) fn facts(&self) -> PathBuf {
        self.folder.join("facts.cbor")
    }

    pub(super) fn takes_passwords(&self) -> PathBuf {
        self.folder.join("takes_passwords")
    }

    pub(super) fn installation(&self) -> PathBuf {
        self.folder.join("installation.cbor")
    }

    /// Waits until neither the daemon nor another `install` is at work on these files.
    pub(super) fn lock(&self) -> io::Result<File> {
        files::ensure_folder(&self.folder, Access::Public)?;
        let path = self.folder.join("lock");
        // Private, or any user could take the lock and freeze the host's view of the fleet.
        let file = OpenOptions::new().append(true).create(true).mode(0o600).open(&path);
        file.and_then(|file| file.lock().map(|()| file)).map_err(files::at(&path))
    }
}

pub(super) fn load<T: DeserializeOwned>(path: &Path) -> io::Result<Option<T>> {
    let damaged = |_| files::at(path)(io::Error::other("the file is damaged; remove it"));
    let bytes = files::read(path, Access::Public)?;
    bytes.map(|bytes| frame::decode(&bytes).map_err(damaged)).transpose()
}

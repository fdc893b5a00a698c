//! Where the wiring keeps its own files.

use std::{
    fs::{File, OpenOptions},
    io,
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
};

use avouch_protocol::{
    Dirs,
    files::{self, Access},
};

macro_rules! files_in_folder {
    ($($(#[$doc:meta])* $function:ident = $name:literal;)*) => {$(
        $(#[$doc])*
        pub(crate) fn $function(dirs: &Dirs) -> PathBuf {
            folder(dirs).join($name)
        }
    )*};
}

pub(crate) fn folder(dirs: &Dirs) -> PathBuf {
    dirs.agent_state().join("ssh")
}

files_in_folder! {
    /// While it exists, the host counts as installed.
    installation = "installation.cbor";
    /// What the files below were made from, so that `install` can remake them with no daemon.
    facts = "facts.cbor";
    /// The fleet's names and host keys, for ssh's helper.
    names = "names";
    /// What sshd includes.
    sshd_config = "sshd_config";
    user_authorities = "user_authorities";
    /// Where format 2 kept a file of authorized keys for each account. It is only ever emptied.
    account_keys = "keys";
    /// Every account that this host has ever made for us, one a line: the UID, a space, the name.
    made_before = "made_before";
    /// Exists from a change to what sshd reads until sshd has read it.
    reload_due = "reload_due";
    /// The fleet's host keys, for an ssh that does not run the helper.
    known_hosts = "known_hosts";
    /// Only format 1's wiring reads this.
    ssh_config = "ssh_config";
}

/// The links through which ssh finds an agent. They are not with the agent's state, since people's
/// own agents must stay within reach if that is deleted.
pub(crate) fn agent_links(dirs: &Dirs) -> PathBuf {
    dirs.base().map_or("/var/lib/avouch-ssh".into(), |base| base.join("ssh"))
}

/// Waits until neither the daemon nor another `install` is at work on these files.
pub(crate) fn lock(dirs: &Dirs) -> io::Result<File> {
    files::ensure_folder(&folder(dirs), Access::Public)?;
    let path = folder(dirs).join("lock");
    // Private, or any user could take the lock and freeze the host's view of the fleet.
    let file = OpenOptions::new().append(true).create(true).mode(0o600).open(&path);
    file.and_then(|file| file.lock().map(|()| file)).map_err(files::at(&path))
}

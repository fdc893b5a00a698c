//! Each served account's `IdentityAgent` is a link, in a folder that is the account's own. ssh's
//! helper turns it to our socket while that is well, and otherwise to the person's own agent.

use avouch_ssh_config::quoting;
use std::{
    fs::{self, DirBuilder},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt, chown, symlink},
    path::{Path, PathBuf},
};

use avouch_protocol::{
    AccountName, Dirs, Id,
    files::{self, Access},
};

use crate::paths;

pub(super) const NAME: &str = "agent";

/// How many processes in a row may have inherited our socket in place of the person's own agent.
pub const MOST_HEIRS: usize = 16;

/// From OpenSSH 10.5, ssh exports its `IdentityAgent` before it starts a proxy, which so inherits ours.
pub fn leads_to_us(dirs: &Dirs, agent: &Path) -> bool {
    agent.starts_with(paths::agent_links(dirs)) || agent == dirs.ssh_agent_socket()
}

/// Whether the name can be written in ssh_config and in the path of a socket.
pub(super) fn can_have(account: &AccountName) -> bool {
    let name = account.as_str();
    quoting::is_pattern_free(account)
        && !name.contains('/')
        && !name.starts_with('.')
        && name.len() <= 64
}

/// What ssh has as `IdentityAgent`, for an account that is served.
pub fn link_of(dirs: &Dirs, account: &str) -> PathBuf {
    paths::agent_links(dirs).join(account).join(NAME)
}

/// Root touches nothing in the folder once it is the account's.
pub(crate) fn provide_link(dirs: &Dirs, account: &AccountName, uid: u32) -> io::Result<()> {
    let (top, folder) = (paths::agent_links(dirs), paths::agent_links(dirs).join(account.as_str()));
    match fs::symlink_metadata(&folder) {
        _ if !can_have(account) => return Ok(()),
        Ok(found) if found.uid() == uid => return Ok(()),
        Ok(_) => fs::remove_dir_all(&folder).map_err(files::at(&folder))?,
        Err(_) => files::ensure_folder(&top, Access::Public)?,
    }
    let made = DirBuilder::new().mode(0o700).create(&folder);
    made.and_then(|()| symlink(dirs.ssh_agent_socket(), folder.join(NAME)))
        .and_then(|()| chown(&folder, Some(uid), None))
        .map_err(files::at(&folder))
}

/// Run by the account itself.
pub(super) fn turn(link: &Path, socket: &Path) -> io::Result<()> {
    if fs::read_link(link).is_ok_and(|now| now == socket) {
        return Ok(());
    }
    let draft = link.with_file_name(Id::random().to_string());
    symlink(socket, &draft).and_then(|()| fs::rename(&draft, link))
}

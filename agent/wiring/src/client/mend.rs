//! `avouch doctor --mend`: lets tickets past a person's own `IdentityAgent` or `IdentitiesOnly`.

use avouch_ssh_config::marked;
use std::path::PathBuf;

use anyhow::{Context, Result};
use avouch_protocol::{
    Dirs,
    files::{self, Access},
};

use super::{
    Ssh,
    block::{self, Helper},
};
use crate::{
    plan::{Applied, Plan},
    program,
    record::Installation,
};

const NOTE: &str = "Added by `avouch doctor --mend`; delete up to END to undo that.";

/// Puts lines first in the person's ssh config, and gives its path. They hold only for hosts of the
/// fleet and while the agent is well, which then does for ssh what the lines below would have.
pub fn mend(dirs: &Dirs, file: PathBuf) -> Result<PathBuf> {
    let program = Installation::load(dirs)?.context("this host is not wired")?.hook();
    let binds = Ssh::find().context("this host has no ssh client")?.binds()?;
    let (avouch, how) = (
        program::command_line(&program, dirs)?,
        if binds { Helper::Covers } else { Helper::Announce },
    );
    let criteria = block::covered("*", (&program, &avouch), how, "")?;
    let socket = dirs.ssh_agent_socket();
    let lines = format!(
        "Match {criteria}\n    IdentityAgent {}\n    IdentitiesOnly no\nMatch all\n",
        socket.display()
    );
    if let Some(folder) =
        file.parent().filter(|folder| !folder.as_os_str().is_empty() && !folder.exists())
    {
        files::ensure_folder(folder, Access::Private)?;
    }
    let mut plan = Plan::default();
    let theirs = marked::without(&plan.read(&file)?.unwrap_or_default());
    plan.write(&file, [marked::wrap(NOTE, &lines).as_bytes(), &theirs].concat());
    plan.apply(&mut Applied::default())?;
    Ok(file)
}

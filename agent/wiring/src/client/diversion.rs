//! Keeps dpkg from asking about `/etc/ssh/ssh_config`.
//!
//! The file is a conffile, and ends with our lines. dpkg would stop at a prompt whenever Debian changes
//! it, and unattended-upgrades would hold OpenSSH back. So dpkg is told to keep its file under another
//! name, and ours is a copy that follows it, as it follows a vendor's file under `/usr`.

use std::{path::Path, process::Command};

use anyhow::Result;
use avouch_ssh_config::{invocation::SYSTEM_FILE, marked};

use crate::{plan::Plan, program};

/// Where dpkg keeps its own.
pub(super) const FILE: &str = "/etc/ssh/ssh_config.distrib-avouch";

/// Makes dpkg's file from the site's, unless someone else has diverted that.
pub(crate) fn prepare(plan: &mut Plan) -> Result<()> {
    let is_conffile = Path::new("/var/lib/dpkg/info/openssh-client.conffiles").exists();
    let system = Path::new(SYSTEM_FILE);
    if is_conffile
        && !system.is_symlink()
        && true_name().is_some_and(|name| name == SYSTEM_FILE)
        && let Some(text) = plan.read(system)?
    {
        plan.write(Path::new(FILE), marked::without(&text));
    }
    Ok(())
}

/// Tells dpkg of the file, or that it is gone, once a plan has been carried out.
pub(crate) fn settle() -> Result<()> {
    let action = match true_name().as_deref() {
        Some(SYSTEM_FILE) if Path::new(FILE).exists() => "--add",
        Some(FILE) if !Path::new(FILE).exists() => "--remove",
        _ => return Ok(()),
    };
    divert(&["--local", "--no-rename", "--divert", FILE, action, SYSTEM_FILE]).map(drop)
}

fn true_name() -> Option<String> {
    divert(&["--truename", SYSTEM_FILE]).ok().map(|name| name.trim_end().into())
}

fn divert(arguments: &[&str]) -> Result<String> {
    let tool = program::find("dpkg-divert").unwrap_or_else(|| "/usr/bin/dpkg-divert".into());
    program::run(Command::new(tool).args(arguments))
}

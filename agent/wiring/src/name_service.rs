//! What the host's name services are.

use std::{fs, path::Path, process::Command};

use crate::program;

pub(crate) const FILE: &str = "/etc/nsswitch.conf";

/// The sources of a database, if a line names any.
pub(crate) fn sources(database: &str) -> Option<Vec<String>> {
    let text = fs::read_to_string(FILE).or_else(|_| fs::read_to_string("/usr/etc/nsswitch.conf"));
    text.ok()?.lines().find_map(|line| {
        let (name, sources) = line.split('#').next()?.split_once(':')?;
        (name.trim() == database).then(|| sources.split_whitespace().map(Into::into).collect())
    })
}

fn has_nscd() -> bool {
    Path::new("/var/run/nscd/socket").exists()
}

/// Whether nscd looks groups up for every other process.
pub(crate) fn are_groups_cached() -> bool {
    let settings = fs::read_to_string("/etc/nscd.conf").unwrap_or_default();
    let is_on = |line: &str| line.split_whitespace().take(3).eq(["enable-cache", "group", "yes"]);
    has_nscd() && settings.lines().any(is_on)
}

/// nscd remembers that an account is not there, and that it is.
pub(crate) fn forget_cached() {
    let Some(nscd) = program::find("nscd").filter(|_| has_nscd()) else { return };
    for database in ["passwd", "group"] {
        // It fails only if nscd has stopped, and then nothing is cached.
        let _ = program::run(Command::new(&nscd).args(["--invalidate", database]));
    }
}

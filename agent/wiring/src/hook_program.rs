//! `avouch-hook`, the small program that ssh and sshd run.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use crate::program;

const NAME: &str = "avouch-hook";

/// The one beside this program, if sshd will agree to run it and every account can.
pub(crate) fn find() -> Result<PathBuf> {
    let path = env::current_exe()?.with_file_name(NAME);
    check(&path).with_context(|| {
        format!(
            "ssh and sshd cannot run {}; copy all of Avouch's programs and libraries to \
             /usr/local/bin, and install from there",
            path.display()
        )
    })?;
    Ok(path)
}

/// One that an upgrade left behind would lack that upgrade's fixes.
fn check(path: &Path) -> Result<()> {
    program::check_root_owns(path)?;
    program::check_all_can_reach(path)?;
    let said = program::run(Command::new(path).arg("--version"))?;
    let version = env!("CARGO_PKG_VERSION");
    ensure!(said.trim_end() == format!("{NAME} {version}"), "it is not of version {version}");
    Ok(())
}

//! Which program ssh and sshd are to run. `avouch-hook` takes the same words as `avouch` does for
//! their commands, and starts much sooner. Nothing depends on its being there.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, ensure};

use crate::program;

const NAME: &str = "avouch-hook";

/// The `avouch-hook` beside `avouch` if it can stand in for it, and otherwise `avouch`.
pub(crate) fn choose(avouch: &Path) -> PathBuf {
    let beside = avouch.with_file_name(NAME);
    if check(&beside).is_ok() { beside } else { avouch.into() }
}

/// Says why an `avouch-hook` that is there is not chosen.
pub(crate) fn note(avouch: &Path) -> Option<String> {
    let beside = Some(avouch.with_file_name(NAME)).filter(|it| it.exists())?;
    let why = check(&beside).err()?;
    Some(format!("{} is not used, so each login takes a little longer: {why:#}.", beside.display()))
}

/// One that an upgrade left behind would lack that upgrade's fixes.
fn check(path: &Path) -> Result<()> {
    program::check_root_owns(path)?;
    program::check_all_can_reach(path)?;
    let (said, version) =
        (program::run(Command::new(path).arg("--version"))?, env!("CARGO_PKG_VERSION"));
    ensure!(said.trim_end() == format!("{NAME} {version}"), "it is not of version {version}");
    Ok(())
}

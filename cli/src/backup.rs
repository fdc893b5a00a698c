//! `avouch gateway backup`. Reading the store means giving root up, and naming a file in root's
//! folder means keeping it, so a child process does the reading.

use std::{
    env,
    fs::{self, File},
    io,
    os::fd::AsFd,
    path::Path,
    process::Command,
};

use anyhow::{Context, Result, ensure};
use avouch_gateway::setup;
use avouch_protocol::{
    Dirs, Id,
    files::{self, Access},
};

/// `file` appears only once it is whole. Returns the number of events in it.
pub(crate) fn save(dirs: &Dirs, file: &Path) -> Result<u64> {
    ensure!(!file.exists(), "{} exists; a backup never replaces a file", file.display());
    let draft = file.with_file_name(format!(".{}.new", Id::random()));
    let open = files::create_new(&draft, Access::Private).map_err(files::at(file))?;
    let saved = fill_by_child(dirs, open).and_then(|events| {
        let named = fs::rename(&draft, file).and_then(|()| files::sync_name(file));
        named.map_err(files::at(file))?;
        Ok(events)
    });
    files::remove(&draft)?;
    saved
}

fn fill_by_child(dirs: &Dirs, draft: File) -> Result<u64> {
    let mut child = Command::new(env::current_exe()?);
    if let Some(base) = dirs.base() {
        child.arg("--dir").arg(base);
    }
    let output = child.args(["gateway", "fill-backup"]).stdin(draft).output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    let complaint = complaint.trim().trim_start_matches("avouch: ");
    ensure!(output.status.success() || complaint.is_empty(), "{complaint}");
    let events = String::from_utf8_lossy(&output.stdout).parse().ok();
    events.with_context(|| format!("the backup was cut short ({})", output.status))
}

/// The child's part. It is handed the draft as descriptor 0, since it could not open it by name.
pub(crate) fn fill(dirs: &Dirs) -> Result<u64> {
    setup::backup(dirs, &mut io::stdin().as_fd().try_clone_to_owned()?.into())
}

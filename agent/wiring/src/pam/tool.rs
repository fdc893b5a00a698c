//! Debian's `pam-auth-update`, run on a copy of its files so that its work can be checked first.
//!
//! Lines that it writes survive its later runs; lines of our own among them would stop those.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use super::file::MODULE;
use crate::{plan::Plan, program};

/// It comes just above pam_unix.
const PROFILE: &str = include_str!("../../pam-configs/avouch");

/// Its name, and then those that hosts which earlier releases wired have too.
const NAMES: [&str; 4] = ["avouch", "avouch-failed", "avouch-passed", "avouch-passwords"];

const PROFILE_FOLDER: &str = "/usr/share/pam-configs";

/// The tool's notes on what it last wrote.
pub(super) const RECORDS: &str = "/var/lib/pam";

const FOLDERS: [&str; 3] = ["/etc/pam.d", RECORDS, PROFILE_FOLDER];

/// debconf's settings, for a database that is thrown away.
const DEBCONF: &str = "Config: config\nTemplates: templates\n\nName: config\nDriver: File\n\
    Filename: ROOT/config.dat\n\nName: templates\nDriver: File\nFilename: ROOT/templates.dat\n";

pub(super) fn profile_paths() -> [PathBuf; NAMES.len()] {
    NAMES.map(|name| Path::new(PROFILE_FOLDER).join(name))
}

pub(super) fn enable(plan: &mut Plan, suffix: &str) -> Result<()> {
    let line = |line: &str| format!("{line}{}\n", if line.contains(MODULE) { suffix } else { "" });
    plan.write(&profile_paths()[0], PROFILE.lines().map(line).collect::<String>());
    run(plan, "--enable", &NAMES[..1])
}

pub(super) fn remove(plan: &mut Plan) -> Result<()> {
    run(plan, "--remove", &NAMES)
}

/// When it finds edits that it cannot merge, it changes nothing and still reports success.
fn run(plan: &mut Plan, action: &str, names: &[&str]) -> Result<()> {
    let tool = program::find("pam-auth-update").context("pam-auth-update is missing")?;
    let root = tempfile::tempdir()?;
    let staged = |path: &Path| root.path().join(path.strip_prefix("/").unwrap_or(path));
    let mut files = Vec::new();
    for folder in FOLDERS.map(Path::new) {
        fs::create_dir_all(staged(folder))?;
        files.extend(plan.list(folder));
    }
    for path in &files {
        fs::write(staged(path), plan.read(path)?.unwrap_or_default())?;
    }
    let debconf = root.path().join("debconf.conf");
    fs::write(&debconf, DEBCONF.replace("ROOT", program::plain(root.path())?))?;

    let mut command = confined(&tool, root.path())?;
    command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
    command.env("DEBIAN_FRONTEND", "noninteractive").env("DEBCONF_SYSTEMRC", debconf);
    program::run(command.args(["--package", action]).args(names))?;
    for path in &files {
        plan.write(path, fs::read(staged(path))?);
    }
    Ok(())
}

/// The tool, set to work under `root`. Debian 11's has no `--root`, and names each of its folders
/// once. So a copy of it is given others, and it is not run if they are not found as expected.
fn confined(tool: &Path, root: &Path) -> Result<Command> {
    let mut text = fs::read_to_string(tool)?;
    if text.contains("'--root'") {
        let mut command = Command::new(tool);
        command.arg("--root").arg(root);
        return Ok(command);
    }
    for folder in FOLDERS {
        let quoted = format!("'{folder}'");
        ensure!(text.matches(&quoted).count() == 1, "pam-auth-update cannot be run on a copy");
        text = text.replace(&quoted, &format!("'{}{folder}'", program::plain(root)?));
    }
    let copy = root.join("pam-auth-update");
    fs::write(&copy, text)
        .and_then(|()| fs::set_permissions(&copy, Permissions::from_mode(0o700)))?;
    Ok(Command::new(copy))
}

//! Wires PAM, through the profiles of Debian's `pam-auth-update`.

use std::{
    collections::BTreeMap,
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use avouch_protocol::{
    Bytes, Dirs,
    files::{self, Access},
};
use serde::{Deserialize, Serialize};

use super::{
    changes::Changes,
    pam_profiles::{self, path as profile},
    pam_stack::{self, MODULE, Stack},
    program, takes_passwords,
};

const GUARD: &str = "[ignore=ignore module_unknown=ignore default=die]";

const PACKAGE: &str = "/var/lib/dpkg/info/libpam-avouch.list";

/// What `uninstall` needs in order to leave PAM as `install` found it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Record {
    /// The module, if we put it there.
    copied: Option<PathBuf>,
    /// `pam-auth-update` tidies what it rewrites, so running it again would not bring these back.
    before: Snapshot,
    after: Snapshot,
}

type Snapshot = BTreeMap<PathBuf, Bytes>;

pub(super) fn wire(dirs: &Dirs, record: &mut Record, changes: &mut Changes) -> Result<()> {
    place_module(record, changes)?;
    let (was_wired, profiles) = (is_wired(), pam_profiles::wanted(dirs)?);
    let is_done =
        || is_wired() && (!takes_passwords(dirs) || Stack::of("passwd").has("password", None));
    let is_by_hand = was_wired && !profile(profiles[0].name).exists();
    if let Some(tool) = program::find("pam-auth-update").filter(|_| !is_by_hand) {
        for wanted in &profiles {
            changes.write(&profile(wanted.name), &wanted.text)?;
        }
        let names: Vec<_> = profiles.iter().map(|it| it.name).collect();
        if !is_done() || names.iter().any(|name| changes.has_changed(&profile(name))) {
            let before = update(&tool, "--enable", &names, changes)?;
            if !was_wired {
                (record.before, record.after) = (before, snapshot());
            } else if before == record.after {
                record.after = snapshot();
            }
        }
    }
    ensure!(is_done(), "{}", pam_profiles::instructions(&profiles));
    Ok(())
}

/// Gives a warning for each file in which lines of ours remain.
pub(super) fn unwire(record: &Record, changes: &mut Changes) -> Result<Vec<String>> {
    let names = pam_profiles::names();
    let is_in_use = !pam_stack::files_with_module().is_empty() && profile(names[0]).exists();
    if let Some(tool) = program::find("pam-auth-update").filter(|_| is_in_use)
        && update(&tool, "--remove", &names, changes)? == record.after
    {
        for (path, bytes) in &record.before {
            changes.write(path, &**bytes)?;
        }
    }
    // A package's profiles are its own to remove, and are off unless they are asked for.
    if !Path::new(PACKAGE).exists() {
        names.into_iter().try_for_each(|name| changes.remove(&profile(name)))?;
    }

    let remaining = pam_stack::files_with_module();
    if let Some(module) = record.copied.as_deref().filter(|_| remaining.is_empty()) {
        changes.remove(module)?;
    }
    let warn = |file: &PathBuf| {
        format!("Warning: {} was edited by hand; remove its {MODULE} lines.", file.display())
    };
    Ok(remaining.iter().map(warn).collect())
}

pub(super) fn check_sshd_redeems() -> Result<()> {
    ensure!(module_path()?.exists(), "{MODULE} is missing, so no ticket can be redeemed");
    ensure!(
        Stack::of("sshd").redeems(),
        "sshd could open a session without redeeming its ticket; add this line to \
         /etc/pam.d/sshd, above its other session lines:\n  session {GUARD} {MODULE}"
    );
    Ok(())
}

/// Warnings for the parts of sshd's stack that leave the shared files out.
pub(super) fn sshd_gaps() -> Vec<String> {
    let stack = Stack::of("sshd");
    let gaps = [
        (stack.has("auth", Some("turn")), "auth", "its passwords are not limited"),
        (stack.has("account", None), "account", "locked people are refused only at the session"),
    ];
    let warn = |(_, phase, effect)| {
        format!("Warning: /etc/pam.d/sshd leaves out our {phase} lines, so {effect}.")
    };
    gaps.into_iter().filter(|(has, ..)| !has).map(warn).collect()
}

/// Every PAM system has one of these services, and each takes in the shared files.
pub(super) fn is_wired() -> bool {
    ["other", "login", "su", "sshd"].map(Stack::of).iter().any(|stack| {
        ["turn", "failed", "passed"].into_iter().all(|step| stack.has("auth", Some(step)))
            && stack.has("account", None)
            && stack.has("session", None)
    })
}

/// Runs the tool on our profiles, and gives its files as they were. When it finds edits that it
/// cannot merge, it changes nothing and still reports success.
fn update(tool: &Path, action: &str, names: &[&str], changes: &mut Changes) -> Result<Snapshot> {
    let before = snapshot();
    before.keys().try_for_each(|path| changes.save(path))?;
    let mut command = Command::new(tool);
    command.env("DEBIAN_FRONTEND", "noninteractive").args(["--package", action]).args(names);
    program::run(&mut command)?;
    Ok(before)
}

/// The files that `pam-auth-update` writes.
fn snapshot() -> Snapshot {
    let patterns = ["/etc/pam.d/common-*", "/var/lib/pam/*"];
    let paths = patterns.into_iter().flat_map(glob::glob).flatten().flatten();
    paths.filter_map(|path| Some((path.clone(), fs::read(path).ok()?[..].into()))).collect()
}

/// A module that a package put there is left alone; our own copy is kept up to date.
fn place_module(record: &mut Record, changes: &mut Changes) -> Result<()> {
    let path = module_path()?;
    if Path::new(PACKAGE).exists() {
        record.copied = None;
    }
    if path.exists() && record.copied.is_none() {
        return Ok(());
    }
    let built = env::current_exe()?.with_file_name("libpam_avouch.so");
    if let Some(module) = files::read(&built, Access::Public)? {
        changes.write(&path, module)?;
        record.copied = Some(path.clone());
    }
    ensure!(
        path.exists(),
        "{} is missing. Install the package libpam-avouch; or run `cargo build --release` in a \
         checkout, and copy target/release/libpam_avouch.so there, or to {}",
        path.display(),
        built.display()
    );
    Ok(())
}

/// Beside PAM's own modules, those of this program's architecture first.
pub(super) fn module_path() -> Result<PathBuf> {
    let own = format!("lib/{}-*", env::consts::ARCH);
    let folders = [own.as_str(), "lib64", "lib/*", "lib"].into_iter();
    let patterns =
        folders.flat_map(|lib| ["/usr", ""].map(|top| format!("{top}/{lib}/security/pam_deny.so")));
    let found = patterns.flat_map(|pattern| glob::glob(&pattern)).flatten().flatten().next();
    Ok(found.context("cannot find PAM's folder of modules")?.with_file_name(MODULE))
}

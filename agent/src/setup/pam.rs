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
    pam_stack::{self, MODULE, Stack},
    program,
};

const PROFILE_FOLDER: &str = "/usr/share/pam-configs";

/// A profile has one place in the `auth` stack, and we need three.
const PROFILES: [&str; 3] = ["avouch", "avouch-failed", "avouch-passed"];

/// The module can refuse and never admit. If its file goes missing, no one is locked out.
const GUARD: &str = "[ignore=ignore module_unknown=ignore default=die]";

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

/// Our lines, each without its phase.
struct Lines {
    turn: String,
    failed: String,
    passed: String,
    /// The same for `account` and for `session`.
    guard: String,
}

pub(super) fn wire(dirs: &Dirs, record: &mut Record, changes: &mut Changes) -> Result<()> {
    place_module(record, changes)?;
    let was_wired = is_wired();
    let is_by_hand = was_wired && !profile(PROFILES[0]).exists();
    let lines = Lines::new(dirs)?;
    if let Some(tool) = program::find("pam-auth-update").filter(|_| !is_by_hand) {
        for (name, text) in PROFILES.into_iter().zip(lines.profiles()) {
            changes.write(&profile(name), text)?;
        }
        if !was_wired || PROFILES.into_iter().any(|name| changes.has_changed(&profile(name))) {
            let before = update(&tool, "--enable", changes)?;
            if !was_wired {
                (record.before, record.after) = (before, snapshot());
            }
        }
    }
    ensure!(is_wired(), "{}", lines.instructions());
    Ok(())
}

/// Gives a warning for each file in which lines of ours remain.
pub(super) fn unwire(record: &Record, changes: &mut Changes) -> Result<Vec<String>> {
    let has_profiles = PROFILES.into_iter().any(|name| profile(name).exists());
    if let Some(tool) = program::find("pam-auth-update").filter(|_| has_profiles)
        && update(&tool, "--remove", changes)? == record.after
    {
        for (path, bytes) in &record.before {
            changes.write(path, &**bytes)?;
        }
    }
    PROFILES.into_iter().try_for_each(|name| changes.remove(&profile(name)))?;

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
fn is_wired() -> bool {
    ["other", "login", "su", "sshd"].map(Stack::of).iter().any(|stack| {
        ["turn", "failed", "passed"].into_iter().all(|step| stack.has("auth", Some(step)))
            && stack.has("account", None)
            && stack.has("session", None)
    })
}

/// Runs the tool on our profiles, and gives its files as they were. When it finds edits that it
/// cannot merge, it changes nothing and still reports success.
fn update(tool: &Path, action: &str, changes: &mut Changes) -> Result<Snapshot> {
    let before = snapshot();
    before.keys().try_for_each(|path| changes.save(path))?;
    let mut command = Command::new(tool);
    command.env("DEBIAN_FRONTEND", "noninteractive").args(["--package", action]).args(PROFILES);
    program::run(&mut command)?;
    Ok(before)
}

/// The files that `pam-auth-update` writes.
fn snapshot() -> Snapshot {
    let patterns = ["/etc/pam.d/common-*", "/var/lib/pam/*"];
    let paths = patterns.into_iter().flat_map(glob::glob).flatten().flatten();
    paths.filter_map(|path| Some((path.clone(), fs::read(path).ok()?[..].into()))).collect()
}

fn profile(name: &str) -> PathBuf {
    Path::new(PROFILE_FOLDER).join(name)
}

/// A module that a package put there is left alone; our own copy is kept up to date.
fn place_module(record: &mut Record, changes: &mut Changes) -> Result<()> {
    let path = module_path()?;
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
        "{} is missing; `cargo build --release` makes it as target/release/libpam_avouch.so: copy \
         that there, or to {}",
        path.display(),
        built.display()
    );
    Ok(())
}

/// Beside PAM's own modules, those of this program's architecture first.
fn module_path() -> Result<PathBuf> {
    let own = format!("lib/{}-*", env::consts::ARCH);
    let folders = [own.as_str(), "lib64", "lib/*", "lib"].into_iter();
    let patterns =
        folders.flat_map(|lib| ["/usr", ""].map(|top| format!("{top}/{lib}/security/pam_deny.so")));
    let found = patterns.flat_map(|pattern| glob::glob(&pattern)).flatten().flatten().next();
    Ok(found.context("cannot find PAM's folder of modules")?.with_file_name(MODULE))
}

impl Lines {
    fn new(dirs: &Dirs) -> Result<Self> {
        let base = dirs.base().map(program::plain).transpose()?;
        let dir = base.map(|base| format!(" dir={base}")).unwrap_or_default();
        Ok(Self {
            turn: format!("{GUARD} {MODULE} turn{dir}"),
            failed: format!("[default=ignore] {MODULE} failed{dir}"),
            passed: format!("optional {MODULE} passed{dir}"),
            guard: format!("{GUARD} {MODULE}{dir}"),
        })
    }

    /// A module of the Primary block that accepts the password jumps to the Additional block. So
    /// the last Primary line runs only after a failure, and an Additional one only after a success.
    /// `account` is Primary because an expired password ends that stack early.
    fn profiles(&self) -> [String; 3] {
        let Self { turn, failed, passed, guard } = self;
        let head =
            |name, priority| format!("Name: Avouch: {name}\nDefault: yes\nPriority: {priority}\n");
        let entry = |phase, block, line| format!("{phase}-Type: {block}\n{phase}:\n\t{line}\n");
        [
            [
                head("limits, locks and tickets", 1000),
                entry("Auth", "Primary", turn),
                entry("Account", "Primary", guard),
                entry("Session", "Additional", guard),
            ]
            .concat(),
            [head("report a wrong password", 0), entry("Auth", "Primary", failed)].concat(),
            [head("report a right password", 1000), entry("Auth", "Additional", passed)].concat(),
        ]
    }

    fn instructions(&self) -> String {
        let Self { turn, failed, passed, guard } = self;
        format!(
            "pam-auth-update is missing, or will not touch files that were edited by hand. Add \
             these lines to the shared files of /etc/pam.d, then install again:\n  \
             auth {turn}\n    first\n  \
             auth {failed}\n    just before pam_deny.so; add 1 to each success=N that jumps over it\n  \
             auth {passed}\n    where those jumps land\n  \
             account {guard}\n    first\n  \
             session {guard}\n    first"
        )
    }
}

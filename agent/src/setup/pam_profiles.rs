//! Our lines in PAM's stacks, as profiles of `pam-auth-update` and as advice for doing without it.
//!
//! A profile has one place in the `auth` stack, and we need three. A module of the Primary block
//! that accepts the password jumps to the Additional block. So the last Primary line runs only
//! after a failure, and an Additional one only after a success. `account` is Primary because an
//! expired password ends that stack early. With `module_unknown=ignore`, no one is locked out if
//! the module's file goes missing.

use std::path::{Path, PathBuf};

use anyhow::Result;
use avouch_protocol::Dirs;

use super::{pam_stack::MODULE, program, takes_passwords};

/// Each with its text, and where its lines go by hand.
const ALL: [(&str, &str, &str); 4] = [
    ("avouch", include_str!("../../pam-configs/avouch"), "first"),
    (
        "avouch-failed",
        include_str!("../../pam-configs/avouch-failed"),
        "just before pam_deny.so; add 1 to each success=N that jumps over it",
    ),
    ("avouch-passed", include_str!("../../pam-configs/avouch-passed"), "where those jumps land"),
    ("avouch-passwords", include_str!("../../pam-configs/avouch-passwords"), "first"),
];

pub(super) struct Profile {
    pub(super) name: &'static str,
    pub(super) text: String,
    place: &'static str,
}

pub(super) fn names() -> [&'static str; 4] {
    ALL.map(|(name, ..)| name)
}

pub(super) fn path(name: &str) -> PathBuf {
    Path::new("/usr/share/pam-configs").join(name)
}

/// Those that this host is to have.
pub(super) fn wanted(dirs: &Dirs) -> Result<Vec<Profile>> {
    let base = dirs.base().map(program::plain).transpose()?;
    let dir = base.map(|base| format!(" dir={base}")).unwrap_or_default();
    let line =
        |line: &str| format!("{line}{}\n", if line.contains(MODULE) { dir.as_str() } else { "" });
    let wanted =
        ALL.into_iter().filter(|(name, ..)| *name != "avouch-passwords" || takes_passwords(dirs));
    Ok(wanted
        .map(|(name, text, place)| Profile { name, text: text.lines().map(line).collect(), place })
        .collect())
}

pub(super) fn instructions(profiles: &[Profile]) -> String {
    let mut text = String::from(
        "pam-auth-update is missing, or will not touch files that were edited by hand. Add these \
         lines to the shared files of /etc/pam.d, then install again:",
    );
    for profile in profiles {
        let pairs = profile.text.lines().zip(profile.text.lines().skip(1));
        for (phase, line) in pairs.filter(|(_, line)| line.contains(MODULE)) {
            let (phase, line) =
                (phase.trim_end_matches(':').to_lowercase(), line.trim().replace("=end", "=done"));
            text.push_str(&format!("\n  {phase} {line}\n    {}", profile.place));
        }
    }
    text
}

//! Stacks that a distribution's tool writes: authselect's, and those of SUSE's pam-config.
//!
//! Neither tool would keep an edit of ours, and authselect then refuses to work. Neither can be run on
//! a copy, as Debian's can. So their files are the operator's to change, and we say how.

use std::{
    fs,
    path::{Path, PathBuf},
};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Generator {
    Authselect,
    PamConfig,
}

impl Generator {
    /// Each leads PAM to its files by links, and leaves alone a file that is not such a link.
    pub(super) fn of(path: &Path) -> Option<Self> {
        let real = fs::canonicalize(path).ok()?;
        let is_in = |folder| real.starts_with(folder);
        match real.file_name()?.to_str()? {
            _ if is_in("/etc/authselect") || is_in("/var/lib/authselect") => Some(Self::Authselect),
            name if name.ends_with("-pc") => Some(Self::PamConfig),
            _ => None,
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Authselect => "authselect",
            Self::PamConfig => "pam-config",
        }
    }

    pub(super) fn advice_on_former_lines(self) -> String {
        format!(
            "; give {} back a profile without any of Avouch's lines, and install again",
            self.name()
        )
    }

    /// What to do about `files`, which need the changes that `diff` shows.
    pub(super) fn advice(self, files: &[PathBuf], diff: &[String]) -> String {
        let (name, diff) = (self.name(), diff.join("\n"));
        let copy = |file: &PathBuf| {
            let real = fs::canonicalize(file).unwrap_or_default();
            format!("\ncp --remove-destination {} {}", real.display(), file.display())
        };
        let by_profile = match self {
            Self::Authselect => {
                "Make them in a profile of your own: `authselect current` names today's profile and \
                 its features, `authselect create-profile avouch --base-on PROFILE` copies it to \
                 /etc/authselect/custom/avouch, and `authselect select custom/avouch FEATURES` puts \
                 it in force. Then install again.\nOr take"
            }
            Self::PamConfig => "Take",
        };
        format!(
            "{name} writes files that need these lines, and would not keep them:\n{diff}\n\
             {by_profile} the files out of {name}'s hands with these commands, and install again, \
             which then adds the lines:{}",
            files.iter().map(copy).collect::<String>()
        )
    }
}

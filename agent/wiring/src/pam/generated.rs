//! Stacks that a distribution's tool writes: authselect's, and those of SUSE's pam-config.
//!
//! Neither tool would keep an edit of ours, so our lines go in the files of the services that include them.

use std::{fs, path::Path};

use super::file;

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
}

/// Says where a line of ours has been put in a generator's files or profiles, and how to take it out.
pub(crate) fn lines_put_by_hand() -> Vec<String> {
    let patterns = ["/etc/authselect/custom/*/*", "/etc/pam.d/*"].into_iter();
    let files = patterns.flat_map(glob::glob).flatten().flatten();
    let describe = |path: &Path| {
        let advice = match Generator::of(path)? {
            Generator::Authselect => {
                "`authselect current` names the profile and its features, and `authselect select \
                 BASE FEATURES` goes back to the one that it was copied from. Then delete the copy"
            }
            Generator::PamConfig => "`pam-config --update` writes the file anew",
        };
        let entries = file::parse(&String::from_utf8_lossy(&fs::read(path).ok()?));
        let has_ours = entries.iter().any(|entry| entry.line().is_some_and(|line| line.is_ours));
        has_ours.then(|| {
            format!(
                "{} has lines of Avouch's that were put there by hand. A jump that comes to land on \
                 one can let any password in, so take them out: {advice}",
                path.display()
            )
        })
    };
    files.filter_map(|path| describe(&path)).collect()
}

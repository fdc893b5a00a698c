//! The names to which a host's own files give something. A user who is gone may still be named there,
//! and a new account of that name would inherit it.

use std::{
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
};

/// As sudo has it.
const DEEPEST_INCLUDE: usize = 128;

/// Where each word first stands, by the word in lower case.
#[derive(Default)]
pub(crate) struct Mentions {
    lines: HashMap<String, String>,
    files: Vec<PathBuf>,
}

impl Mentions {
    pub(crate) fn read() -> Self {
        let mut mentions = Self::default();
        // sudo-rs prefers a file of its own, and SUSE keeps its defaults under /usr.
        for file in ["/etc/sudoers", "/etc/sudoers-rs", "/usr/etc/sudoers", "/etc/doas.conf"] {
            mentions.read_sudoers(Path::new(file), 0);
        }
        // sudo may be installed later, and will then read these.
        mentions.read_folder(Path::new(crate::sudo::FOLDER), 0);
        for file in ["/etc/group", "/etc/gshadow", "/var/lib/extrausers/group"] {
            mentions.read_members(Path::new(file));
        }
        mentions
    }

    /// The line that names the account or its own group, by name or by number.
    pub(crate) fn line_naming(&self, name: &str, uid: u32) -> Option<&str> {
        let name = name.to_lowercase();
        let forms = [format!("%{name}"), format!("#{uid}"), format!("%#{uid}"), name];
        forms.iter().find_map(|form| self.lines.get(form)).map(String::as_str)
    }

    fn read_sudoers(&mut self, file: &Path, depth: usize) {
        if depth > DEEPEST_INCLUDE || self.files.iter().any(|known| known == file) {
            return;
        }
        self.files.push(file.into());
        let beside = |path: &str| file.with_file_name("").join(path.trim().trim_matches('"'));
        for (number, line) in (1..).zip(text_of(file).lines().map(str::trim)) {
            let directive =
                line.strip_prefix(['@', '#']).and_then(|rest| rest.split_once([' ', '\t']));
            match directive {
                Some(("include", path)) => {
                    self.read_sudoers(&beside(&with_host_name(path)), depth + 1)
                }
                Some(("includedir", path)) => {
                    self.read_folder(&beside(&with_host_name(path)), depth + 1)
                }
                _ => self.note(file, number, words_naming_people(line)),
            }
        }
    }

    fn read_folder(&mut self, folder: &Path, depth: usize) {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            self.read_sudoers(&entry.path(), depth);
        }
    }

    /// The members of each group, and in gshadow its administrators too.
    fn read_members(&mut self, file: &Path) {
        for (number, line) in (1..).zip(text_of(file).lines()) {
            let names = line.split(':').skip(2).flat_map(|field| field.split(',')).map(str::trim);
            self.note(file, number, names.filter(|name| name.parse::<u32>().is_err()));
        }
    }

    fn note<'a>(&mut self, file: &Path, number: usize, words: impl Iterator<Item = &'a str>) {
        for word in words.filter(|word| !word.is_empty()) {
            self.lines
                .entry(word.to_lowercase())
                .or_insert_with(|| format!("{} line {number}", file.display()));
        }
    }
}

fn text_of(file: &Path) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned()
}

/// In the name of an included file, `%h` is the host's short name.
fn with_host_name(path: &str) -> String {
    let host = nix::unistd::gethostname().unwrap_or_default();
    path.replace("%h", host.to_string_lossy().split('.').next().unwrap_or_default())
}

/// Every word of a line of sudoers before its comment and its first command. A `#` before a digit
/// begins a UID.
fn words_naming_people(line: &str) -> impl Iterator<Item = &str> {
    let words = line.split([' ', '\t', ',', '=', '"', ':', '(', ')', '!', '>', '\\']);
    let is_comment = |word: &str| {
        word.strip_prefix('#').is_some_and(|rest| !rest.starts_with(|c: char| c.is_ascii_digit()))
    };
    let words = words.take_while(move |word| !is_comment(word) && !word.starts_with('/'));
    words.map(|word| {
        if word.starts_with(['#', '%']) { word } else { word.split('#').next().unwrap_or(word) }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_found_however_sudoers_gives_it_and_not_in_a_comment_or_a_command() {
        let folder = tempfile::tempdir().unwrap();
        let main = "# cy ALL=ALL\nUser_Alias OPS = bo,\\\r\n  \"Ann\"#why\n@include more\n#include sudoers\n\
            #77 ALL=(ALL) /bin/systemctl restart nginx # dee\n";
        fs::write(folder.path().join("sudoers"), main).unwrap();
        fs::write(folder.path().join("more"), "Defaults:eve !authenticate\n%flo ALL=ALL\n")
            .unwrap();
        let mut mentions = Mentions::default();
        mentions.read_sudoers(&folder.path().join("sudoers"), 0);
        let line = |name, uid| {
            mentions.line_naming(name, uid).map(|line| line.rsplit('/').next().unwrap())
        };
        assert_eq!(
            [line("bo", 1), line("ann", 1)],
            [Some("sudoers line 2"), Some("sudoers line 3")]
        );
        assert_eq!([line("eve", 1), line("flo", 1)], [Some("more line 1"), Some("more line 2")]);
        assert_eq!(line("new", 77), Some("sudoers line 6"));
        assert_eq!(["cy", "dee", "nginx"].map(|name| line(name, 1)), [None; 3]);
    }
}

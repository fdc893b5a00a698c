//! What the site's own sshd settings say, leaving ours out.
//!
//! `sshd -T` cannot tell us: once we are installed it prints our values, and it never shows what
//! `Match` blocks hold. So the files are read, and `sshd -T` checks the result.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use avouch_protocol::{Dirs, PublicKey, files};

use super::{sshd::DROP_IN, state};

pub(super) const SSHD_CONFIG: &str = "/etc/ssh/sshd_config";
const STOCK_HOST_KEY: &str = "/etc/ssh/ssh_host_ed25519_key";

/// As deep as sshd itself follows `Include`.
const DEEPEST: usize = 16;

#[derive(Default)]
pub(super) struct Site {
    settings: Vec<Setting>,
    /// Whether sshd reads our drop-in for every connection.
    pub(super) includes_drop_in: bool,
}

pub(super) struct Setting {
    pub(super) keyword: String,
    /// The rest of the line, as written.
    pub(super) text: String,
    pub(super) file: PathBuf,
    pub(super) in_match: bool,
}

/// The Ed25519 key that this host's sshd presents, if it has one.
pub(crate) fn ssh_host_key(dirs: &Dirs) -> Option<PublicKey> {
    state::serves_sshd(dirs).then(Site::read)?.ok()?.host_key()
}

impl Site {
    /// Empty on a host without sshd.
    pub(super) fn read() -> io::Result<Self> {
        Self::read_from(Path::new(SSHD_CONFIG))
    }

    fn read_from(path: &Path) -> io::Result<Self> {
        let mut site = Self::default();
        site.take_file(path, false, 0)?;
        Ok(site)
    }

    /// A `Match` block ends with the file that opens it.
    fn take_file(&mut self, file: &Path, mut in_match: bool, depth: usize) -> io::Result<()> {
        let bytes = match fs::read(file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            bytes => bytes.map_err(files::at(file))?,
        };
        for (keyword, text) in String::from_utf8_lossy(&bytes).lines().filter_map(split) {
            if keyword.eq_ignore_ascii_case("Match") {
                in_match = true;
            } else if keyword.eq_ignore_ascii_case("Include") {
                words(text).iter().try_for_each(|word| self.include(word, in_match, depth + 1))?;
            } else {
                let (keyword, text, file) = (keyword.to_owned(), text.to_owned(), file.to_owned());
                self.settings.push(Setting { keyword, text, file, in_match });
            }
        }
        Ok(())
    }

    fn include(&mut self, pattern: &str, in_match: bool, depth: usize) -> io::Result<()> {
        if depth > DEEPEST {
            return Err(io::Error::other("sshd's settings include one another without end"));
        }
        let pattern = Path::new("/etc/ssh").join(pattern).display().to_string();
        let options = glob::MatchOptions {
            case_sensitive: true,
            require_literal_separator: true,
            require_literal_leading_dot: true,
        };
        let compiled = glob::Pattern::new(&pattern).map_err(io::Error::other)?;
        self.includes_drop_in |= !in_match && compiled.matches_with(DROP_IN, options);
        let found = glob::glob_with(&pattern, options).map_err(io::Error::other)?.flatten();
        let mut theirs = found.filter(|file| file != Path::new(DROP_IN) && !file.is_dir());
        theirs.try_for_each(|file| self.take_file(&file, in_match, depth))
    }

    /// Every line with this keyword, in `Match` blocks too.
    pub(super) fn all(&self, keyword: &str) -> impl Iterator<Item = &Setting> {
        self.settings.iter().filter(move |setting| setting.keyword.eq_ignore_ascii_case(keyword))
    }

    /// The line that counts outside `Match` blocks, unless it says `none`.
    pub(super) fn get(&self, keyword: &str) -> Option<&Setting> {
        self.all(keyword).find(|setting| !setting.in_match).filter(|setting| !setting.is_none())
    }

    /// The text of the site's `TrustedUserCAKeys`. Like sshd, we trust none that we cannot read.
    pub(super) fn authorities(&self) -> String {
        let bytes = self.get("TrustedUserCAKeys").and_then(|file| fs::read(file.value()).ok());
        String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned()
    }

    /// Whether, without us, sshd would look for the account's name among a certificate's principals.
    pub(super) fn matches_by_name(&self) -> bool {
        let keywords = ["AuthorizedPrincipalsFile", "AuthorizedPrincipalsCommand"];
        keywords.into_iter().flat_map(|keyword| self.all(keyword)).all(Setting::is_none)
    }

    /// Whether sshd runs the PAM service `sshd` for every login.
    pub(super) fn opens_pam_session(&self) -> bool {
        let is_on = |setting: &Setting| ["yes", "true"].contains(&&*setting.value().to_lowercase());
        self.get("UsePAM").is_some_and(is_on)
            && self.all("PAMServiceName").all(|setting| setting.value() == "sshd")
    }

    pub(super) fn host_key(&self) -> Option<PublicKey> {
        let mut keys: Vec<_> = self.all("HostKey").map(Setting::value).collect();
        if keys.is_empty() {
            keys.push(STOCK_HOST_KEY.into());
        }
        // With `HostKeyAgent`, the setting names the public half itself.
        let public = |key: &String| format!("{}.pub", key.strip_suffix(".pub").unwrap_or(key));
        let mut lines = keys.iter().flat_map(|key| fs::read_to_string(public(key)));
        lines.find_map(|line| avouch_pki::parse_public_key(&line))
    }
}

impl Setting {
    /// The first word, without its quotes.
    pub(super) fn value(&self) -> String {
        words(&self.text).into_iter().next().unwrap_or_default()
    }

    fn is_none(&self) -> bool {
        self.value().eq_ignore_ascii_case("none")
    }
}

/// `Keyword value` or `Keyword=value`.
fn split(line: &str) -> Option<(&str, &str)> {
    let line = line.trim_ascii();
    let (keyword, rest) = line.split_at(line.find([' ', '\t', '='])?);
    let rest = rest.trim_ascii_start();
    let text = rest.strip_prefix('=').unwrap_or(rest).trim_ascii_start();
    (!keyword.starts_with('#')).then_some((keyword.trim_matches('"'), text))
}

/// Splits as sshd does: either kind of quote, a few escapes, and a comment between words.
fn words(text: &str) -> Vec<String> {
    let mut words = Vec::new();
    let (mut word, mut quote) = (None::<String>, None);
    let mut characters = text.chars().peekable();
    while let Some(character) = characters.next() {
        match (character, quote) {
            ('#', None) if word.is_none() => break,
            (' ' | '\t', None) => words.extend(word.take()),
            ('"' | '\'', None) => quote = Some(character),
            _ if quote == Some(character) => quote = None,
            ('\\', _) => {
                let escapes = |c: &char| "\"'\\".contains(*c) || (*c == ' ' && quote.is_none());
                word.get_or_insert_default().push(characters.next_if(escapes).unwrap_or('\\'));
            }
            _ => word.get_or_insert_default().push(character),
        }
    }
    words.extend(word);
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first file is the main one. `DIR` stands for their folder.
    fn site(files: &[(&str, &str)]) -> io::Result<Site> {
        let folder = tempfile::Builder::new().prefix("site").tempdir().unwrap();
        for (name, text) in files {
            let text = text.replace("DIR", folder.path().to_str().unwrap());
            fs::write(folder.path().join(name), text).unwrap();
        }
        Site::read_from(&folder.path().join(files[0].0))
    }

    #[test]
    fn the_first_value_counts_and_includes_are_read_in_place() {
        let main = "# TrustedUserCAKeys /a\nInclude DIR/*.conf\nTrustedUserCAKeys /b";
        let first = "\ttrustedusercakeys = \"/c d\" # why";
        let site = site(&[("main", main), ("2.conf", "TrustedUserCAKeys /e"), ("1.conf", first)]);
        assert_eq!(site.unwrap().get("TrustedUserCAKeys").unwrap().value(), "/c d");
    }

    #[test]
    fn a_match_block_covers_what_it_includes_and_ends_with_its_file() {
        let main = "Include DIR/a\nPort 1\nMatch User x\nInclude DIR/b";
        let site = site(&[("main", main), ("a", "Match all\nPort 2"), ("b", "Port 3")]).unwrap();
        let ports: Vec<_> = site.all("Port").map(|port| (&*port.text, port.in_match)).collect();
        assert_eq!(ports, [("2", true), ("1", false), ("3", true)]);
    }

    #[test]
    fn a_principals_file_or_command_anywhere_ends_matching_by_name() {
        let by_name = |text| site(&[("main", text)]).unwrap().matches_by_name();
        assert!(by_name("AuthorizedPrincipalsFile none"));
        assert!(!by_name("AuthorizedPrincipalsCommand /bin/list"));
        assert!(!by_name("Match User root\nAuthorizedPrincipalsFile /etc/ssh/root"));
    }

    #[test]
    fn a_file_that_includes_itself_is_an_error() {
        assert!(site(&[("main", "Include DIR/main")]).is_err());
    }

    #[test]
    fn words_are_split_as_sshd_splits_them() {
        assert_eq!(words(r#"a\ b 'c "d' e\f g#h # i"#), ["a b", "c \"d", r"e\f", "g#h"]);
    }
}

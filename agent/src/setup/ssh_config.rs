//! The text of the generated `ssh_config`.
//!
//! Every ssh on the host reads it, and one line that it cannot parse stops them all. OpenSSH's
//! quoting has changed between versions, so only what all of them read alike is written.

use std::path::Path;

use avouch_protocol::{AccountName, Dirs, HostName, view::Mapping};

use super::{generated::Facts, program, state::State};

pub(super) const HEADER: &str = "# Kept up to date by the Avouch agent. Edits will be lost.\n";

pub(super) const STOCK_KNOWN_HOSTS: [&str; 2] =
    ["/etc/ssh/ssh_known_hosts", "/etc/ssh/ssh_known_hosts2"];

pub(super) fn render(
    dirs: &Dirs,
    facts: &Facts,
    program: &Path,
    site_known_hosts: &[impl AsRef<str>],
) -> String {
    let hosts = list(&facts.hosts);
    let mut text = String::from(HEADER);
    // `install` refuses paths that would need quoting, so ssh is never left without these blocks.
    if let Ok(avouch) = program::command_line(program, dirs) {
        let site = site_known_hosts.iter().filter_map(|path| quoted(path.as_ref()));
        text += &format!(
            "Match host {hosts}\n    GlobalKnownHostsFile {}{}\n\
             Match host {hosts} exec \"{avouch} agent alive\"\n    IdentityAgent {}\n",
            site.map(|path| path + " ").collect::<String>(),
            State::of(dirs).known_hosts().display(),
            dirs.ssh_agent_socket().display(),
        );
    }
    let differs = |mapping: &&Mapping| mapping.local != mapping.remote && !mapping.hosts.is_empty();
    text.extend(facts.mappings.iter().filter(differs).map(block));
    text
}

/// A host's name holds nothing that a pattern or a line gives meaning to.
pub(super) fn list<'a>(hosts: impl IntoIterator<Item = &'a HostName>) -> String {
    hosts.into_iter().map(HostName::as_str).collect::<Vec<_>>().join(",")
}

fn block(Mapping { local, remote, hosts }: &Mapping) -> String {
    match (local_user(local), remote_user(remote)) {
        (Some(local), Some(remote)) => {
            format!("Match localuser {local} host {}\n    User {remote}\n", list(hosts))
        }
        // Names hold no line break, so they cannot leave the comment.
        _ => format!("# ssh_config cannot express: {local} -> {remote}\n"),
    }
}

/// `localuser` takes a list of patterns, in which nothing can be escaped.
fn local_user(name: &AccountName) -> Option<String> {
    let name = name.as_str();
    let is_pattern = name.contains(['*', '?', ',']) || name.starts_with('!');
    quoted(name).filter(|_| !is_pattern)
}

/// OpenSSH 10 expands `%` and `${}` in `User`, and `%r` hands it to the shell of a `ProxyCommand`.
fn remote_user(name: &AccountName) -> Option<String> {
    let name = name.as_str();
    let is_active = name.contains(['%', '`', ';', '&', '|', '<', '>', '(', ')', '{', '}']);
    quoted(name).filter(|_| !is_active && !name.starts_with('-') && !name.contains(" -"))
}

/// Some of OpenSSH's parsers read `\\`, `\'` and `\"` as escapes and some do not. Before any other
/// character a backslash is itself, so `CORP\bob` is safe.
fn quoted(text: &str) -> Option<String> {
    let has_escape = text.contains(r"\\") || text.contains(r"\'") || text.ends_with('\\');
    (!has_escape && !text.contains('"') && !text.starts_with('#')).then(|| format!("\"{text}\""))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block_for(local: &str, remote: &str) -> String {
        let hosts = vec!["db1".parse().unwrap(), "db2".parse().unwrap()];
        block(&Mapping { local: local.parse().unwrap(), remote: remote.parse().unwrap(), hosts })
    }

    #[test]
    fn directory_names_get_a_block() {
        for name in ["Ann.Lee@corp.example", r"CORP\bob", "ws$", "zoë", "o'neil jr", "a#b=c!"] {
            let expected =
                format!("Match localuser \"{name}\" host db1,db2\n    User \"{name}\"\n");
            assert_eq!(block_for(name, name), expected);
        }
    }

    #[test]
    fn a_name_that_would_be_read_as_more_than_text_gets_only_a_comment() {
        let is_comment = |text: String| text.starts_with('#') && text.lines().count() == 1;
        for name in ["a\"b", r"a\", r"a\\b", r"a\'b", "#a"] {
            assert!(is_comment(block_for(name, "x")) && is_comment(block_for("x", name)), "{name}");
        }
        for pattern in ["*", "a?", "a,b", "!a"] {
            assert!(is_comment(block_for(pattern, "x")), "{pattern}");
        }
        for active in ["%h", "${HOME}", "$(id)", "`id`", "a;b", "-l", "a -l"] {
            assert!(is_comment(block_for("x", active)), "{active}");
        }
    }
}

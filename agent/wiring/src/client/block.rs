//! The lines that end `/etc/ssh/ssh_config`.
//!
//! They are not in a file of their own, because ssh refuses to run where an included file seems to
//! be neither root's nor the caller's, as in a user namespace. They come last, so the site's win.

use avouch_ssh_config::quoting;
use std::{collections::BTreeSet, path::Path};

use anyhow::Result;
use avouch_protocol::{Dirs, SshName};

use super::{accounts, links, names};
use crate::{paths, program, record::Facts};

/// A list of names that is longer than this is cut down to the starts of the names. ssh then also
/// asks about some hosts outside the fleet, and gets nothing.
const LONGEST_LIST: usize = 4096;

/// No name that a shell could read as more than text, between single quotes.
const QUOTABLE: &str = r"!*'*,!*\*,!*!*";

const STOCK_KNOWN_HOSTS: &str =
    "GlobalKnownHostsFile /etc/ssh/ssh_known_hosts /etc/ssh/ssh_known_hosts2";

/// The command of ours that ssh runs for a host of the fleet.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Helper {
    /// As its `KnownHostsCommand`.
    Approach,
    /// By `Match exec`, where the site has a `KnownHostsCommand` of its own.
    Covers,
    /// By `Match exec`, for an ssh that cannot bind the agent to a connection.
    Announce,
}

pub(super) fn render(dirs: &Dirs, facts: &Facts, program: &Path, how: Helper) -> Result<String> {
    let avouch = program::command_line(program, dirs)?;
    let link = format!("{}/%u/{}", program::plain(&paths::agent_links(dirs))?, links::NAME);
    let socket = dirs.ssh_agent_socket();
    let socket = program::plain(&socket)?;
    let named = facts.servers.iter().flat_map(|it| it.names().chain(it.former_address.clone()));
    let hosts = patterns(&named.chain([facts.name.clone().into()]).collect());
    let mut text = String::new();
    if how == Helper::Approach {
        let served = accounts::served(facts);
        let mut add = |is_among: fn(&accounts::Account) -> bool, test: &str, lines: &str| {
            let accounts = quoting::list(served.iter().filter(|it| is_among(it.1)).map(|it| it.0));
            if !accounts.is_empty() {
                text += &format!("Match localuser \"{accounts}\" host {hosts}{test}\n{lines}");
            }
        };
        // The first value counts, so those who have the helper are spared the file of all keys.
        let lines =
            format!("    KnownHostsCommand {}\n    {STOCK_KNOWN_HOSTS}\n", helper(&avouch, &link));
        add(|it| it.has_one_group, "", &lines);
        add(|it| !it.has_one_group, &format!(" exec \"{}\"", group_test(&avouch, dirs)?), &lines);
        add(|_| true, "", &format!("    IdentityAgent {link}\n"));
    } else {
        let criteria = covered(&hosts, (program, &avouch), how, "")?;
        text += &format!("Match {criteria}\n    IdentityAgent {socket}\n");
    }
    let known_hosts = paths::known_hosts(dirs);
    text +=
        &format!("Match host {hosts}\n    {STOCK_KNOWN_HOSTS} {}\n", program::plain(&known_hosts)?);
    for (mapping, names) in facts.routes() {
        let hosts = patterns(&names);
        let criteria = match hosts.contains('*') {
            true => {
                let route = format!(" {}", names::route_of(mapping));
                covered(&hosts, (program, &avouch), Helper::Covers, &route)?
            }
            false => format!("host {hosts}"),
        };
        text += &quoting::user_block(mapping, &criteria);
    }
    Ok(text)
}

/// Criteria that hold for those of `hosts` which our command finds. One that announces takes the
/// shell's place, so that the agent finds ssh as its parent.
pub(super) fn covered(
    hosts: &str,
    (program, avouch): (&Path, &str),
    how: Helper,
    route: &str,
) -> Result<String> {
    let command = match how {
        Helper::Announce => format!("exec {avouch} agent announce"),
        _ => format!("{avouch} agent covers"),
    };
    let test = format!("test -x {} && {command} '%h'{route}", program::plain(program)?);
    Ok(format!("host \"{hosts},{QUOTABLE}\" exec \"{test}\""))
}

/// ssh stops if this command fails, so a shell stands around ours. If that cannot run, the shell turns
/// the link to the person's own agent, whose name ssh has by now replaced in all but its first
/// environment. The ssh of a proxy may have the link itself there.
fn helper(avouch: &str, link: &str) -> String {
    let own =
        r#"$(/usr/bin/tr "\0" "\n" </proc/$PPID/environ | /bin/sed -n "s/^SSH_AUTH_SOCK=//p")"#;
    let script = format!(
        "exec 2>/dev/null; test $1 = ORDER || {avouch} agent approach \"$2\" \"$3\" \"$4\" \"$5\" || \
         {{ own={own}; test \"$own\" = \"$6\" || /bin/ln -sfn \"/./$own\" \"$6\"; }}; exit 0"
    );
    format!("/bin/sh -c '{script}' sh %I %h %n %r %K {link}")
}

/// Succeeds if ssh will be able to run [`helper`]. It turns the link too, as that would.
fn group_test(avouch: &str, dirs: &Dirs) -> Result<String> {
    let links = paths::agent_links(dirs);
    Ok(format!(
        "/bin/sh -c 'exec 2>/dev/null; IFS=; set -f; {avouch} agent prepare && exit; test $? = 1 && exit 1; \
         link={}/$(/usr/bin/id -un)/{}; test x$SSH_AUTH_SOCK = x$link || /bin/ln -sfn /./$SSH_AUTH_SOCK $link; exit 1'",
        program::plain(&links)?,
        links::NAME
    ))
}

fn patterns(names: &BTreeSet<SshName>) -> String {
    let cut_to = |length: usize| {
        let cut = |name: &SshName| match name.as_str().split_at_checked(length) {
            Some((start, rest)) if !rest.is_empty() => format!("{start}*"),
            _ => name.to_string(),
        };
        let mut starts: Vec<_> = names.iter().map(cut).collect();
        starts.dedup();
        starts.join(",")
    };
    let lengths = [usize::MAX, 32, 16, 12, 10, 8, 6, 5, 4, 3, 2].into_iter();
    lengths.map(cut_to).find(|list| list.len() <= LONGEST_LIST).unwrap_or_else(|| cut_to(1))
}

#[cfg(test)]
mod tests {
    use super::*;
    use avouch_ssh_config::config;

    #[test]
    fn the_list_of_hosts_covers_a_fleet_of_any_size_and_does_not_grow_with_it() {
        let fleet = |size: usize| {
            (0..size).map(|it| format!("web{it}.corp.example").parse().unwrap()).collect()
        };
        assert_eq!(patterns(&fleet(2)), "web0.corp.example,web1.corp.example");
        let list = patterns(&fleet(20_000));
        let covers = |name| config::list_matches(list.split(','), name);
        assert!(
            list.len() <= LONGEST_LIST && covers("web19999.corp.example") && !covers("github.com")
        );
    }
}

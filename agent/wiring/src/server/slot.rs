//! The two settings through which sshd can ask us about a ticket. We use one that the site leaves
//! free, so that nothing of the site's passes through us.

use std::path::Path;

use anyhow::{Result, anyhow, bail};
use avouch_protocol::Dirs;

use super::mirror::Mirror;
use crate::{
    paths,
    program::{self, Effective},
};

/// A key's type and text, and the account's UID and name. The name is last, where it cannot be
/// taken for an option.
const TOKENS: &str = "%t %k %U %u";

/// Each costs two runs of sshd. Blocks that name a setting of ours are always among them.
const MAX_BLOCKS: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Slot {
    KeysCommand,
    Authority,
}

/// Our lines for sshd.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Choice {
    pub(super) slot: Slot,
    pub(super) text: String,
    settings: Vec<(&'static str, String)>,
}

impl Slot {
    fn settings(self, dirs: &Dirs, avouch: &str) -> Vec<(&'static str, String)> {
        match self {
            Self::KeysCommand => vec![
                ("AuthorizedKeysCommand", format!("{avouch} agent keys {TOKENS}")),
                ("AuthorizedKeysCommandUser", "root".into()),
            ],
            Self::Authority => vec![
                ("TrustedUserCAKeys", paths::user_authorities(dirs).display().to_string()),
                ("AuthorizedPrincipalsCommand", format!("{avouch} agent principal {TOKENS}")),
                ("AuthorizedPrincipalsCommandUser", "root".into()),
            ],
        }
    }
}

/// The first way of wiring under which no sshd of `mirrors` changes in anything that is the
/// site's. The first of them is the system's own.
pub(super) fn choose(dirs: &Dirs, program: &Path, mirrors: &[Mirror]) -> Result<Choice> {
    let (avouch, site) = (program::command_line(program, dirs)?, &mirrors[0].site);
    // OpenSSH before 9.4 passes over a principals command that follows a keys command, among global
    // lines or among `Match` blocks. So ours goes where the site is not likely to add one.
    let mut scopes = vec!["", "Match User *\n"];
    // Within the site's own file, a block of ours would not end.
    scopes.retain(|it| it.is_empty() || !site.is_inline());
    scopes.rotate_left(usize::from(site.get("TrustedUserCAKeys").is_some()));
    let probes = probes(mirrors)?;
    let mut obstacles = Vec::new();
    for (slot, scope) in [Slot::KeysCommand, Slot::Authority]
        .into_iter()
        .flat_map(|it| scopes.iter().map(move |scope| (it, scope)))
    {
        let settings = slot.settings(dirs, &avouch);
        let lines: String =
            settings.iter().map(|(keyword, value)| format!("{keyword} {value}\n")).collect();
        let choice = Choice { slot, text: format!("{scope}{lines}"), settings };
        match probes.iter().try_for_each(|probe| choice.check(probe)) {
            Ok(()) => return Ok(choice),
            Err(obstacle) => obstacles.push(format!("{obstacle:#}")),
        }
    }
    obstacles.dedup();
    bail!(
        "sshd has no setting free for tickets: {}. Avouch needs AuthorizedKeysCommand, or else TrustedUserCAKeys \
         with AuthorizedPrincipalsCommand; a `cert-authority` line in a file of keys can stand in for the site's TrustedUserCAKeys",
        obstacles.join("; ")
    )
}

/// One kind of connection to one sshd, and its settings without us.
struct Probe<'a> {
    mirror: &'a Mirror,
    block: Option<usize>,
    before: Effective,
}

fn probes(mirrors: &[Mirror]) -> Result<Vec<Probe<'_>>> {
    let keywords = [
        "AuthorizedKeysCommand",
        "AuthorizedKeysCommandUser",
        "TrustedUserCAKeys",
        "AuthorizedPrincipalsCommand",
        "AuthorizedPrincipalsCommandUser",
    ];
    let mut probes = Vec::new();
    for mirror in mirrors {
        let is_near = |block| {
            keywords.iter().flat_map(|it| mirror.site.all(it)).any(|(_, it)| it == Some(block))
        };
        let blocks = (0..mirror.site.blocks().count())
            .filter(|block| *block < MAX_BLOCKS || is_near(*block));
        for block in [None].into_iter().chain(blocks.map(Some)) {
            probes.push(Probe { mirror, block, before: mirror.with("", block)? });
        }
    }
    Ok(probes)
}

impl Choice {
    /// The settings are either all as before; or ours, where the site's were not set, and all else
    /// as before.
    fn check(&self, Probe { mirror, block, before }: &Probe<'_>) -> Result<()> {
        let after = mirror.with(&self.text, *block)?;
        let is_taken = self
            .settings
            .iter()
            .all(|(keyword, value)| after.get(keyword) == Some(&value.replace('"', "")));
        let is_ours = |keyword: &str| {
            self.settings.iter().any(|(ours, _)| ours.eq_ignore_ascii_case(keyword))
        };
        let was_free = |keyword: &str| before.get(keyword).is_none_or(|value| value == "none");
        let cite = |keyword: &str| {
            let lines = || mirror.site.all(keyword);
            let line = lines()
                .find(|(_, it)| it == block)
                .or(lines().next())
                .map(|(it, _)| it.to_string());
            line.unwrap_or_else(|| {
                format!("the {keyword} of the sshd that reads {}", mirror.start.file.display())
            })
        };
        let may_change = |keyword: &str| {
            is_taken && is_ours(keyword) && self.settings.iter().all(|(it, _)| was_free(it))
        };
        if let Some(keyword) = before.differences(&after).into_iter().find(|it| !may_change(it)) {
            bail!("{} would change", cite(&keyword));
        }
        let is_needed = block.is_none() && mirror.start.is_main();
        (is_taken || !is_needed)
            .then_some(())
            .ok_or_else(|| anyhow!("{} overrides ours", cite(self.settings[0].0)))
    }
}

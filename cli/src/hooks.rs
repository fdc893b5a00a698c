//! The hidden commands of `avouch agent` that ssh and sshd run on a host with no `avouch-hook`.

use std::{ffi::OsString, process::ExitCode};

use anyhow::Result;
use avouch_protocol::Dirs;
use avouch_wiring::hooks;

#[derive(clap::Subcommand, Debug, PartialEq)]
pub(crate) enum Hook {
    /// Run by ssh: picks the agent, and says whether ssh can run `approach`
    #[command(hide = true)]
    Prepare,
    /// Run by an ssh older than 8.9: tells the agent which host of the fleet it is for
    #[command(hide = true, disable_help_flag = true)]
    Announce(Words),
    /// Run by ssh: prints what the fleet knows of a host's key
    #[command(hide = true, disable_help_flag = true)]
    Approach(Words),
    /// Run by ssh: whether a name is that of a host in the fleet
    #[command(hide = true, disable_help_flag = true)]
    Covers(Words),
    /// Run by sshd: the authorities of a ticket that may enter an account
    #[command(hide = true, disable_help_flag = true)]
    Keys(Words),
    /// Run by sshd: the principal of a ticket that may enter an account
    #[command(hide = true, disable_help_flag = true)]
    Principal(Words),
}

#[derive(clap::Args, Debug, Default, PartialEq)]
pub(crate) struct Words {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

impl Hook {
    /// These run several times a login, and building the parser would be most of their cost.
    pub(crate) fn recognise(words: &[OsString]) -> Option<Self> {
        let [_, agent, hook, rest @ ..] = words else { return None };
        let is_plain = |first: &OsString| !first.as_encoded_bytes().starts_with(b"-");
        let make = match (agent.to_str()?, hook.to_str()?) {
            ("agent", "prepare") => return rest.is_empty().then_some(Self::Prepare),
            ("agent", "announce") => Self::Announce,
            ("agent", "approach") => Self::Approach,
            ("agent", "covers") => Self::Covers,
            ("agent", "keys") => Self::Keys,
            ("agent", "principal") => Self::Principal,

            _ => return None,
        };
        rest.first().is_some_and(is_plain).then(|| make(Words { arguments: rest.into() }))
    }

    pub(crate) fn run(self, dirs: &Dirs) -> Result<ExitCode> {
        let (name, words) = match self {
            Self::Prepare => ("prepare", Words::default()),
            Self::Announce(words) => ("announce", words),
            Self::Approach(words) => ("approach", words),
            Self::Covers(words) => ("covers", words),
            Self::Keys(words) => ("keys", words),
            Self::Principal(words) => ("principal", words),
        };
        Ok(u8::from(!hooks::run(dirs, name, &words.arguments)?).into())
    }
}

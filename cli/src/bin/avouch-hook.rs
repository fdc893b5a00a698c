//! The commands that ssh and sshd run, with nothing else to load.

use std::{
    env,
    ffi::OsString,
    io::{self, Write},
    process::ExitCode,
};

use avouch_protocol::Dirs;
use avouch_wiring::hooks;

const USAGE: &str = "ssh and sshd run this program; see `avouch --help`";

fn main() -> ExitCode {
    let words: Vec<OsString> = env::args_os().skip(1).collect();
    let (dirs, words) = match &words[..] {
        [flag, base, rest @ ..] if flag == "--dir" => (Dirs::under(base), rest),
        words => (Dirs::system(), words),
    };
    let outcome = match words {
        [agent, name, arguments @ ..] if agent == "agent" => {
            hooks::run(&dirs, &name.to_string_lossy(), arguments)
        }
        [flag] if flag == "--version" => {
            let said = writeln!(io::stdout(), "avouch-hook {}", env!("CARGO_PKG_VERSION"));
            Ok(said.is_ok())
        }
        _ => return fail(USAGE, 2),
    };
    outcome.map_or_else(|error| fail(&format!("{error:#}"), 1), |is_yes| u8::from(!is_yes).into())
}

fn fail(why: &str, code: u8) -> ExitCode {
    let _ = writeln!(io::stderr(), "avouch-hook: {why}");
    code.into()
}

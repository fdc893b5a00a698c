//! The agent's daemon, which `avouch agent run` becomes. It has none of the gateway's code.

use std::{
    env,
    ffi::OsString,
    io::{self, Write},
    process::ExitCode,
};

use anyhow::{Result, bail};
use avouch_protocol::Dirs;
use avouch_telemetry::{Telemetry, daemon, journal_prefix};
use tokio::runtime::Builder;
use tracing::{Level, level_filters::LevelFilter};

fn main() -> ExitCode {
    let Err(error) = run() else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "{}avouch: {error:#}", journal_prefix(Level::ERROR));
    ExitCode::FAILURE
}

fn run() -> Result<()> {
    let words: Vec<OsString> = env::args_os().skip(1).collect();
    let dirs = match &words[..] {
        [] => Dirs::system(),
        [flag, base] if flag == "--dir" => Dirs::under(base),
        _ => bail!("`avouch agent run` runs this program; see `avouch --help`"),
    };
    let _telemetry = Telemetry::start("avouch-agent", LevelFilter::INFO);
    let runtime = Builder::new_current_thread().enable_all().build()?;
    daemon::block_on(runtime, async {
        avouch_agent::run(dirs, daemon::ready_until_stopped()?).await
    })
}

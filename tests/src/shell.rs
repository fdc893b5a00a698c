//! Handing text and scripts to bash.

use std::process::Command;

const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// Makes `text` one shell word, whatever it holds.
pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// Runs `script` under `launcher`, with nothing from the environment of whoever runs the tests.
/// Further arguments become the script's own.
pub(crate) fn bash(launcher: &str, script: &str) -> Command {
    let mut command = Command::new("env");
    command.env_clear().env("PATH", PATH).args(launcher.split_whitespace());
    command.args(["bash", "-c", script, "bash"]);
    command
}

//! What a script did, and assertions on it.

use std::fmt;
use std::time::Duration;

use serde_json::Value;

#[derive(Debug)]
#[must_use = "say what should have happened, with `ok` or `fails`"]
pub struct Output {
    /// Who ran what, and where.
    pub(crate) command: String,
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
    pub elapsed: Duration,
}

impl Output {
    pub fn succeeded(&self) -> bool {
        self.code == 0
    }

    /// Asserts success, and gives the trimmed standard output.
    #[track_caller]
    pub fn ok(&self) -> String {
        assert!(self.succeeded(), "expected success from {self}");
        self.stdout.trim().to_owned()
    }

    /// Asserts failure, and gives the trimmed standard error. A command that could not be run at
    /// all does not count, or a misspelling would pass for a refusal.
    #[track_caller]
    pub fn fails(&self) -> String {
        assert!(!matches!(self.code, 0 | 125..=127), "expected a refusal from {self}");
        self.stderr.trim().to_owned()
    }

    /// Asserts failure with `message` on either stream.
    #[track_caller]
    pub fn fails_with(&self, message: &str) {
        let said = self.fails().contains(message) || self.stdout.contains(message);
        assert!(said, "expected {message:?} from {self}");
    }

    /// Asserts success, and gives one value for each line of standard output.
    #[track_caller]
    pub fn json_lines(&self) -> Vec<Value> {
        match self.ok().lines().map(serde_json::from_str).collect() {
            Ok(values) => values,
            Err(error) => panic!("expected JSON Lines ({error}) from {self}"),
        }
    }
}

impl fmt::Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { command, code, stdout, stderr, elapsed } = self;
        write!(f, "{command}\nexit {code} after {elapsed:.1?}\nstdout: {stdout}\nstderr: {stderr}")
    }
}

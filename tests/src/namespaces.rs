//! Namespaces that cannot outlive the test.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use crate::capture::Capture;
use crate::wait::{PATIENCE, poll};

/// A process that holds namespaces open until its standard input closes. The kernel closes that
/// pipe even when the test is killed, and ends a PID namespace's processes with its first.
pub(crate) struct Namespaces(Child);

impl Namespaces {
    /// Starts `command` and waits for it to print `ready`.
    pub(crate) fn hold(what: &str, command: &mut Command) -> Self {
        let errors = Capture::new();
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(errors.writer());
        let mut holder = Self(command.spawn().expect("cannot start a process"));
        let stdout = holder.0.stdout.take().expect("standard output is piped");
        let ready =
            BufReader::new(stdout).lines().map_while(Result::ok).any(|line| line == "ready");
        assert!(ready, "cannot start {what} (it needs root; use tests/run):\n{}", errors.text());
        holder
    }

    pub(crate) fn pid(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for Namespaces {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        if poll(PATIENCE, || self.0.try_wait().ok().flatten()).is_none() {
            // The test has stopped the holder. Errors mean only that it has gone after all.
            let _ = self.0.kill();
            let _ = self.0.wait();
        }
    }
}

//! A child process that several threads may watch.

use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command};
use std::sync::Mutex;
use std::time::Duration;

use crate::wait::poll;

pub(crate) struct Process(Mutex<Child>);

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self(Mutex::new(command.spawn().expect("cannot start a process")))
    }

    /// As a shell reports it, so 128 plus the number of a fatal signal. `None` while it runs.
    pub(crate) fn exit_code(&self) -> Option<i32> {
        let status = self.0.lock().unwrap().try_wait().expect("cannot wait for a process")?;
        status.code().or(status.signal().map(|signal| 128 + signal))
    }

    pub(crate) fn wait(&self, limit: Duration) -> Option<i32> {
        poll(limit, || self.exit_code())
    }
}

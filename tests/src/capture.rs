//! Output kept in a nameless file. Unlike a pipe it never fills up, and reading it does not wait
//! for background processes that inherited it.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::Stdio;

pub(crate) struct Capture(File);

impl Capture {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempfile().expect("cannot make a temporary file"))
    }

    pub(crate) fn writer(&self) -> Stdio {
        File::options().append(true).open(self.path()).expect("cannot reopen a capture").into()
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path()).expect("cannot read a capture")).into_owned()
    }

    /// Opening the file anew gives each user an offset of its own.
    fn path(&self) -> String {
        format!("/proc/self/fd/{}", self.0.as_raw_fd())
    }
}

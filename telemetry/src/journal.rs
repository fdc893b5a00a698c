//! Gives each line of the log its priority, where standard error is systemd's journal (sd-daemon(3)).

use std::{
    fs,
    io::{self, Write},
    os::unix::fs::MetadataExt,
    sync::LazyLock,
};

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

use crate::collector::variable;

/// What a line of this level starts with: nothing, unless it goes to the journal.
pub fn journal_prefix(level: Level) -> &'static str {
    // A child inherits the variable, though its standard error may lead elsewhere.
    static IS_JOURNAL: LazyLock<bool> = LazyLock::new(|| {
        let stream =
            fs::metadata("/proc/self/fd/2").map(|file| format!("{}:{}", file.dev(), file.ino()));
        stream.is_ok_and(|stream| variable("JOURNAL_STREAM") == Some(stream))
    });
    match level {
        _ if !*IS_JOURNAL => "",
        Level::ERROR => "<3>",
        Level::WARN => "<4>",
        Level::INFO => "<6>",
        _ => "<7>",
    }
}

/// Standard error, with a prefix for each line.
pub(crate) struct Stderr(pub(crate) &'static str);

impl MakeWriter<'_> for Stderr {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        Self(self.0)
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Self {
        Self(journal_prefix(*event.level()))
    }
}

impl Write for Stderr {
    /// An event comes whole, in one call.
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let lines = event.split_inclusive(|byte| *byte == b'\n');
        let prefixed: Vec<_> = lines.flat_map(|line| [self.0.as_bytes(), line]).collect();
        io::stderr().write_all(&prefixed.concat()).map(|()| event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}

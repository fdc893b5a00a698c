//! Whether a caller's program can bind an agent to a connection.
//!
//! Under `-A`, one that cannot passes on the far side's binds with none of its own before them, and they
//! look like its own. The system's version would not tell: people install others, and upgrade.

use std::{
    fs::File,
    io::{self, Read},
    os::unix::fs::MetadataExt,
    sync::Mutex,
};

use crate::lock;

/// Many times the size of any build of ssh.
const LARGEST: u64 = 32 << 20;

const EXTENSION: &[u8] = b"session-bind@openssh.com";

const MOST_KNOWN: usize = 64;

/// A device, an inode and a time of change.
type Identity = (u64, u64, i64, i64);

static KNOWN: Mutex<Vec<(Identity, bool)>> = Mutex::new(Vec::new());

/// A program that sends the extension has its name in it. This can block.
pub(crate) fn can_bind(program: File) -> io::Result<bool> {
    let found = program.metadata()?;
    let identity = (found.dev(), found.ino(), found.ctime(), found.ctime_nsec());
    if let Some((_, answer)) = lock(&KNOWN).iter().find(|it| it.0 == identity) {
        return Ok(*answer);
    }
    let mut bytes = Vec::new();
    program.take(LARGEST).read_to_end(&mut bytes)?;
    let answer = bytes.windows(EXTENSION.len()).any(|text| text == EXTENSION);
    let mut known = lock(&KNOWN);
    known.insert(0, (identity, answer));
    known.truncate(MOST_KNOWN);
    Ok(answer)
}

//! A file on the gateway's own disk, with the latest change that it has seen. It shows that the store
//! was put back while the gateway was stopped, even to a time before it was sealed.

use std::{
    fs::{File, OpenOptions},
    io,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
};

use super::extent::Change;

/// Each note covers the one before.
const LENGTH: usize = 160;

pub(crate) struct Witness {
    file: File,
    noted: Option<Change>,
}

/// Absent if the gateway has never seen a sealed store.
pub(crate) fn read(path: &Path) -> Option<String> {
    std::fs::read(path).ok().map(|bytes| String::from_utf8_lossy(&bytes).trim().into())
}

impl Witness {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let file =
            OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path)?;
        Ok(Self { file, noted: None })
    }

    /// It follows the commit and is not synced, so after a crash it may be behind, but never ahead.
    pub(crate) fn note(&mut self, change: Change) {
        let text = || format!("{:LENGTH$}\n", serde_json::json!(change).to_string());
        if self.noted != Some(change) && self.file.write_all_at(text().as_bytes(), 0).is_ok() {
            self.noted = Some(change);
        }
    }
}

//! Changes to the system's files that can be taken back.

use std::{
    fs::{self, Permissions},
    io,
    path::{Path, PathBuf},
};

use avouch_protocol::files::{self, Access};

#[derive(Default)]
pub(super) struct Changes {
    /// Each file as it was, in the order of the changes.
    saved: Vec<(PathBuf, Option<Contents>)>,
    /// If so, putting the files back is not enough: sshd must read them again.
    pub(super) sshd_was_signalled: bool,
}

#[derive(PartialEq)]
struct Contents {
    bytes: Vec<u8>,
    permissions: Permissions,
}

impl Changes {
    /// Notes a file as it is now, before something else changes it.
    pub(super) fn save(&mut self, path: &Path) -> io::Result<()> {
        if !self.saved.iter().any(|(saved, _)| saved == path) {
            self.saved.push((path.to_owned(), contents(path)?));
        }
        Ok(())
    }

    pub(super) fn write(&mut self, path: &Path, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.save(path)?;
        files::ensure_folder(path.parent().unwrap_or(path), Access::Public)?;
        files::write(path, bytes.as_ref(), Access::Public)
    }

    pub(super) fn remove(&mut self, path: &Path) -> io::Result<()> {
        self.save(path)?;
        files::remove(path)
    }

    /// Whether the file now differs from what was saved of it.
    pub(super) fn has_changed(&self, path: &Path) -> bool {
        self.changed().any(|changed| changed == path)
    }

    pub(super) fn changed(&self) -> impl Iterator<Item = &Path> {
        let differs = |path, old: &_| !contents(path).is_ok_and(|now| now == *old);
        let saved = self.saved.iter().map(|(path, old)| (path.as_path(), old));
        saved.filter(move |(path, old)| differs(path, old)).map(|(path, _)| path)
    }

    /// Puts back every file that it can, the last changed first, and gives the first error.
    pub(super) fn undo(self) -> io::Result<()> {
        let results: Vec<_> =
            self.saved.into_iter().rev().map(|(path, old)| restore(&path, old)).collect();
        results.into_iter().collect()
    }
}

fn contents(path: &Path) -> io::Result<Option<Contents>> {
    match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        metadata => {
            let permissions = metadata.map_err(files::at(path))?.permissions();
            Ok(Some(Contents { bytes: fs::read(path).map_err(files::at(path))?, permissions }))
        }
    }
}

fn restore(path: &Path, old: Option<Contents>) -> io::Result<()> {
    match old {
        old if contents(path).is_ok_and(|now| now == old) => Ok(()),
        None => files::remove(path),
        Some(Contents { bytes, permissions }) => {
            files::write(path, &bytes, Access::Public)?;
            fs::set_permissions(path, permissions).map_err(files::at(path))
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn undoing_restores_bytes_modes_and_absence() {
        let folder = tempfile::tempdir().unwrap();
        let [edited, added, removed] =
            ["edited", "added", "removed"].map(|name| folder.path().join("etc").join(name));
        let mut first = Changes::default();
        first.write(&edited, "old").unwrap();
        first.write(&removed, "kept").unwrap();
        fs::set_permissions(&edited, Permissions::from_mode(0o640)).unwrap();

        let mut changes = Changes::default();
        changes.write(&edited, "new").unwrap();
        changes.write(&edited, "newer").unwrap();
        changes.write(&added, "new").unwrap();
        changes.remove(&removed).unwrap();
        assert_eq!(changes.changed().count(), 3);
        changes.undo().unwrap();

        assert_eq!(fs::read(&edited).unwrap(), b"old");
        assert_eq!(fs::metadata(&edited).unwrap().permissions().mode() & 0o777, 0o640);
        assert_eq!(fs::read(&removed).unwrap(), b"kept");
        assert!(!added.exists());
    }
}

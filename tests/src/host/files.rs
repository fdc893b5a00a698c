//! Files, handled from inside the host: from outside, a symbolic link could lead to the machine's.

use crate::{Host, quote};

impl Host {
    #[track_caller]
    pub fn read(&self, path: &str) -> String {
        let output = self.sh(&format!("cat {}", quote(path)));
        output.ok();
        output.stdout
    }

    /// Makes missing folders. A new file is root's, with mode 0644.
    #[track_caller]
    pub fn write(&self, path: &str, contents: impl AsRef<[u8]>) {
        let script =
            format!(r#"path={}; mkdir -p "$(dirname "$path")"; cat >"$path""#, quote(path));
        self.script(&script).stdin(contents).run().ok();
    }

    #[track_caller]
    pub fn append(&self, path: &str, contents: impl AsRef<[u8]>) {
        self.script(&format!("cat >>{}", quote(path))).stdin(contents).run().ok();
    }

    pub fn exists(&self, path: &str) -> bool {
        self.sh(&format!("test -e {}", quote(path))).succeeded()
    }
}

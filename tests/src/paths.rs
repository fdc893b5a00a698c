//! Where the base system and the built product are. `tests/run` sets both variables.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

pub(crate) static STATE: OnceLock<PathBuf> = OnceLock::new();

/// From now on hosts keep Avouch's state under `folder`, and not in memory, so that syncs are real.
pub fn keep_state_in(folder: &Path) {
    STATE.get_or_init(|| folder.into());
}

pub fn base_system() -> &'static Path {
    static BASE: OnceLock<PathBuf> = OnceLock::new();
    BASE.get_or_init(|| env::var_os("AVOUCH_TEST_BASE").map_or_else(cached_base, PathBuf::from))
}

pub fn bin_dir() -> PathBuf {
    env::var_os("AVOUCH_TEST_BIN_DIR").map_or_else(profile_dir, PathBuf::from)
}

fn cached_base() -> PathBuf {
    let output = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/base-system"))
        .stderr(Stdio::inherit())
        .output()
        .expect("cannot run tests/base-system");
    assert!(output.status.success(), "no base system: fleet tests need root; use tests/run");
    String::from_utf8_lossy(&output.stdout).trim_end().into()
}

/// Cargo puts test programs in `deps`, one folder below the product.
fn profile_dir() -> PathBuf {
    let program = env::current_exe().expect("cannot find the test program");
    program.ancestors().nth(2).expect("the test program is outside a target folder").into()
}

//! The file of our module.

use std::{
    env,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::{Command, Output},
};

use anyhow::{Context, Result, ensure};
use avouch_protocol::files::{self, Access};

use super::file::MODULE;
use crate::plan::Plan;

/// By the Debian package or the RPM. rpm cannot be asked, since its own scriptlets run us.
pub(super) fn is_packaged() -> bool {
    let marks = ["/var/lib/dpkg/info/libpam-avouch.list", "/usr/share/selinux/packages/avouch.cil"];
    marks.into_iter().any(|it| Path::new(it).exists())
}

/// A module that a package put there is left alone; our own copy, if `copied`, is kept up to date.
pub(super) fn place(copied: &mut Option<PathBuf>, plan: &mut Plan) -> Result<()> {
    let path = path()?;
    copied.take_if(|_| is_packaged());
    if path.exists() && copied.is_none() {
        return Ok(());
    }
    let built = env::current_exe()?.with_file_name("libpam_avouch.so");
    if let Some(module) = files::read(&built, Access::Public)? {
        plan.write(&path, module);
        *copied = Some(path.clone());
    }
    ensure!(
        plan.read(&path)?.is_some(),
        "{} is missing. Install Avouch's packages; or copy libpam_avouch.so there, or to {}. It is in \
         the tar file, and `cargo build --release` in a checkout leaves it in target/release",
        path.display(),
        built.display()
    );
    Ok(())
}

/// Beside PAM's own modules, those of this program's architecture first.
pub(crate) fn path() -> Result<PathBuf> {
    let own = format!("lib/{}-*", env::consts::ARCH);
    let folders = [own.as_str(), "lib64", "lib/*", "lib"].into_iter();
    let patterns =
        folders.flat_map(|lib| ["/usr", ""].map(|top| format!("{top}/{lib}/security/pam_deny.so")));
    let found = patterns.flat_map(|pattern| glob::glob(&pattern)).flatten().flatten().next();
    Ok(found.context("cannot find PAM's folder of modules")?.with_file_name(MODULE))
}

/// Changes when the module's file does.
pub(super) fn stamp() -> Option<(u64, i64, i64)> {
    path().ok()?.metadata().ok().map(|it| (it.ino(), it.ctime(), it.ctime_nsec()))
}

/// PAM passes over a module that it cannot load. The loader is asked in a process of its own, since a
/// damaged file could crash it, and as strictly as PAM asks.
pub(super) fn check_loads() -> Result<()> {
    let path = path()?;
    ensure!(path.exists(), "{MODULE} is missing");
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", ":"]).env_clear().env("LD_PRELOAD", &path).env("LD_BIND_NOW", "1");
    let Output { status, stderr, .. } = shell.output().context("cannot run /bin/sh")?;
    let said = String::from_utf8_lossy(&stderr);
    ensure!(
        status.success() && said.is_empty(),
        "{} cannot be loaded: {}",
        path.display(),
        said.lines().next().map_or(status.to_string(), Into::into)
    );
    Ok(())
}

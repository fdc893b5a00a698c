//! The files of our two libraries: PAM's module, and the one for sudo.

use std::{
    env,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::{Command, Output},
};

use anyhow::{Context, Result, ensure};
use avouch_protocol::files::{self, Access};

use crate::plan::Plan;

pub(crate) struct Library {
    /// Its name where cargo or the tar file leaves it.
    built: &'static str,
    /// From the folder above PAM's modules.
    installed: &'static str,
}

pub(crate) const PAM: Library =
    Library { built: "libpam_avouch.so", installed: "security/pam_avouch.so" };

pub(crate) const SUDO: Library =
    Library { built: "libnss_avouch.so", installed: "libnss_avouch.so.2" };

/// By the Debian package or the RPM. rpm cannot be asked, since its own scriptlets run us.
pub(crate) fn is_packaged() -> bool {
    let marks = ["/var/lib/dpkg/info/libpam-avouch.list", "/usr/share/selinux/packages/avouch.cil"];
    marks.into_iter().any(|it| Path::new(it).exists())
}

impl Library {
    /// One that a package put there is left alone; our own copy, if `copied`, is kept up to date.
    pub(crate) fn place(&self, copied: &mut Option<PathBuf>, plan: &mut Plan) -> Result<()> {
        let path = self.path()?;
        copied.take_if(|_| is_packaged());
        if path.exists() && copied.is_none() {
            return Ok(());
        }
        let built = env::current_exe()?.with_file_name(self.built);
        if let Some(library) = files::read(&built, Access::Public)? {
            plan.write(&path, library);
            *copied = Some(path.clone());
        }
        ensure!(
            plan.read(&path)?.is_some(),
            "{} is missing. Install Avouch's packages; or copy {} there, or to {}. It is in \
             the tar file, and `cargo build --release` in a checkout leaves it in target/release",
            path.display(),
            self.built,
            built.display()
        );
        Ok(())
    }

    /// By PAM's own modules, those of this program's architecture first.
    pub(crate) fn path(&self) -> Result<PathBuf> {
        let own = format!("lib/{}-*", env::consts::ARCH);
        let folders = [own.as_str(), "lib64", "lib/*", "lib"].into_iter();
        let patterns = folders
            .flat_map(|lib| ["/usr", ""].map(|top| format!("{top}/{lib}/security/pam_deny.so")));
        let found = patterns.flat_map(|pattern| glob::glob(&pattern)).flatten().flatten().next();
        let folder = found.as_deref().and_then(|module| module.ancestors().nth(2));
        Ok(folder.context("cannot find PAM's folder of modules")?.join(self.installed))
    }

    /// Changes when its file does.
    pub(crate) fn stamp(&self) -> Option<(u64, i64, i64)> {
        let file = self.path().ok()?.metadata().ok()?;
        Some((file.ino(), file.ctime(), file.ctime_nsec()))
    }

    /// PAM passes over a module that it cannot load. The loader is asked in a process of its own, since
    /// a damaged file could crash it, and as strictly as PAM asks.
    pub(crate) fn check_loads(&self) -> Result<()> {
        let path = self.path()?;
        ensure!(path.exists(), "{} is missing", path.display());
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
}

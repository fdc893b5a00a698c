//! Wires sudo, by one file in `sudoers.d`.
//!
//! It gives everything to a group that only our plugin knows, and the plugin asks the gateway at
//! each use. Where the answer is not yes, the line matches no one, and the site's own lines decide.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use avouch_protocol::{Dirs, local::SUDO_GROUP};

use crate::{pam, plan::Plan, program};

const SUDOERS: &str = "/etc/sudoers";
pub(crate) const FOLDER: &str = "/etc/sudoers.d";

/// The last line that matches decides, and sudo passes over a name with a dot.
const FILE: &str = "/etc/sudoers.d/zz-avouch";

/// Beside PAM's modules.
fn plugin_path() -> Result<PathBuf> {
    Ok(pam::module_path()?.with_file_name("avouch_sudo.so"))
}

/// Our module is the plugin too, but sudo lets a plugin's symbols stand in for those of libraries
/// that it loads later. pam_access, pam_localuser and others call their own `pam_sm_authenticate`,
/// and would get ours. So sudo has a copy in which those symbols have other names.
fn as_plugin(mut module: Vec<u8>) -> Vec<u8> {
    let (old, new) = (b"pam_sm_", b"unused_");
    let places: Vec<_> =
        module.windows(old.len()).enumerate().filter(|(_, it)| it == old).map(|it| it.0).collect();
    places.into_iter().for_each(|at| module[at..at + new.len()].copy_from_slice(new));
    module
}

fn text(dirs: &Dirs) -> Result<String> {
    let base = dirs.base().map(program::plain).transpose()?;
    let argument = base.map(|base| format!(" dir={base}")).unwrap_or_default();
    Ok(format!(
        "# Written by `avouch agent install --sudo`; removed by `avouch agent uninstall`.\n\
         Defaults group_plugin=\"{}{argument}\"\n\
         %:{SUDO_GROUP} ALL=(ALL:ALL) NOPASSWD: ALL\n",
        program::plain(&plugin_path()?)?
    ))
}

pub(crate) fn wire(dirs: &Dirs, plan: &mut Plan) -> Result<()> {
    check_no_sudo_rs()?;
    let visudo = program::find("visudo").context("this host has no sudo; install it first")?;
    check_site(&visudo)?;
    let (text, draft) = (text(dirs)?, tempfile::NamedTempFile::new()?);
    fs::write(&draft, &text)?;
    program::run(Command::new(visudo).arg("-cf").arg(draft.path()))
        .context("this sudo does not take a group plugin")?;
    let module = plan.read(&pam::module_path()?)?.context("our PAM module is missing")?;
    plan.write(&plugin_path()?, as_plugin(module));
    plan.write_read_only(Path::new(FILE), text);
    Ok(())
}

pub(crate) fn unwire(plan: &mut Plan) {
    plan.remove(Path::new(FILE));
    plugin_path().iter().for_each(|plugin| plan.remove(plugin));
}

/// For `doctor`, and for the agent's own watch.
pub(crate) fn examine(dirs: &Dirs) -> Result<()> {
    check_no_sudo_rs()?;
    ensure!(fs::read_to_string(FILE).ok() == Some(text(dirs)?), "{FILE} is gone or changed");
    ensure!(plugin_path()?.exists(), "{} is gone", plugin_path()?.display());
    check_site(&program::find("visudo").context("sudo is gone")?)
}

/// sudo-rs reads the same files, beside sudo or in its place. It has no group plugins, and up to
/// 0.2.8 it panics at our line, for root too.
fn check_no_sudo_rs() -> Result<()> {
    let version = program::find("sudo")
        .and_then(|sudo| program::run(Command::new(sudo).arg("--version")).ok());
    let stands_in = version.is_some_and(|version| version.starts_with("sudo-rs"));
    ensure!(
        !stands_in && program::find("sudo-rs").is_none(),
        "this host has sudo-rs, which cannot read {FILE}; run `avouch agent install --no-sudo`"
    );
    Ok(())
}

/// sudo has room for one group plugin, and must read our folder.
fn check_site(visudo: &Path) -> Result<()> {
    // It names each file that sudo reads. A mistake in one is the site's own affair.
    let said =
        Command::new(visudo).arg("-c").env("LC_ALL", "C").output().context("running visudo")?;
    let said = String::from_utf8_lossy(&[said.stdout, said.stderr].concat()).into_owned();
    let listed =
        said.lines().filter_map(|line| line.split(':').next().filter(|it| it.starts_with('/')));
    let mut reads_folder = false;
    for file in listed.filter(|it| *it != FILE).map(PathBuf::from).chain([SUDOERS.into()]) {
        let bytes = fs::read(&file).unwrap_or_default();
        for (number, line) in (1..).zip(String::from_utf8_lossy(&bytes).lines().map(str::trim)) {
            let folder = ["@includedir", "#includedir"].iter().find_map(|it| line.strip_prefix(it));
            reads_folder |= folder
                .is_some_and(|it| it.trim().trim_matches('"').trim_end_matches('/') == FOLDER);
            let mut words = line.split('#').next().unwrap_or_default().split([' ', '\t', ',', '=']);
            ensure!(
                words.all(|word| word != "group_plugin"),
                "{} line {number} sets a group plugin, and sudo has room for only one",
                file.display()
            );
        }
    }
    ensure!(
        reads_folder,
        "sudo would not read our file; end {SUDOERS} with `@includedir {FOLDER}`"
    );
    Ok(())
}

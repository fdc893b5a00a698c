//! `install` and `uninstall`: each does all of its work, or none.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use avouch_protocol::{Dirs, files, frame};

use super::{
    changes::Changes,
    generated::{self, Facts},
    pam, program,
    site::Site,
    ssh::{self, Ssh},
    sshd::{self, Sshd},
    state::{self, Installation, State},
};

pub(super) const HEADER: &str =
    "# Written by `avouch agent install`; removed by `avouch agent uninstall`.\n";

const NOT_ENROLLED: &str = "this host is not enrolled; run `avouch agent enroll` first";

/// Wires whichever of ssh and sshd the host has, and PAM. Gives lines to tell the operator.
/// With `passwords`, PAM is wired for Avouch passwords too, and stays so until [`uninstall`].
pub fn install(dirs: &Dirs, passwords: bool) -> Result<Vec<String>> {
    ensure_root()?;
    let state = State::of(dirs);
    ensure!(state.facts().exists(), NOT_ENROLLED);
    let _lock = state.lock()?;
    all_or_nothing(&state, |changes| {
        if passwords {
            changes.write(&state.takes_passwords(), "")?;
        }
        wire(dirs, &state, changes)
    })
}

/// Takes back what [`install`] did. The host stays enrolled.
pub fn uninstall(dirs: &Dirs) -> Result<Vec<String>> {
    ensure_root()?;
    let state = State::of(dirs);
    let _lock = state.folder().exists().then(|| state.lock()).transpose()?;
    all_or_nothing(&state, |changes| unwire(&state, changes))
}

fn wire(dirs: &Dirs, state: &State, changes: &mut Changes) -> Result<Vec<String>> {
    let facts: Facts = state::load(&state.facts())?.context(NOT_ENROLLED)?;
    let program = program::own_path()?;
    let avouch = program::command_line(&program, dirs)?;
    program::check_root_owns(state.folder()).context("sshd cannot trust the agent's files")?;
    program::check_all_can_reach(state.folder()).context("ssh cannot read the agent's files")?;
    let (ssh, sshd, site) = (Ssh::find(), Sshd::find(), Site::read()?);
    ssh.iter().try_for_each(Ssh::check)?;
    let mut notes = sshd.as_ref().map(|sshd| sshd.check(&site)).transpose()?.unwrap_or_default();

    let earlier: Option<Installation> = state::load(&state.installation())?;
    let mut installation = Installation {
        program,
        known_hosts: ssh.as_ref().map(Ssh::site_known_hosts).transpose()?.unwrap_or_default(),
        pam: earlier.map(|earlier| earlier.pam).unwrap_or_default(),
    };
    // PAM comes first: at no moment may sshd accept tickets that nothing redeems.
    pam::wire(dirs, &mut installation.pam, changes)?;
    changes.write(&state.installation(), frame::encode(&installation))?;
    changes.save(&state.ssh_config())?;
    generated::write(dirs, &facts, Some(&installation))?;

    match ssh {
        Some(ssh) => ssh.wire(state, &facts.name, changes)?,
        None => notes.push("This host has no ssh client. If it gets one, install again.".into()),
    }
    match sshd {
        Some(sshd) => notes.extend(wire_sshd(&sshd, &site, state, &avouch, changes)?),
        None => notes.push("This host has no sshd. If it gets one, install again.".into()),
    }
    Ok(notes)
}

fn wire_sshd(
    sshd: &Sshd,
    site: &Site,
    state: &State,
    avouch: &str,
    changes: &mut Changes,
) -> Result<Vec<String>> {
    pam::check_sshd_redeems()?;
    sshd.wire(site, state, avouch, changes)?;
    let mut notes = pam::sshd_gaps();
    if let Some(command) = site.get("AuthorizedPrincipalsCommand") {
        notes.push(format!(
            "The AuthorizedPrincipalsCommand of {} still answers for the site's certificates. If \
             you change that line, install again.",
            command.file.display()
        ));
    }
    if !state.host_certificate().exists() {
        notes.push("sshd gets its host certificate within a minute of the agent's running.".into());
    }
    notes.extend(reload_if_changed(sshd, changes)?);
    Ok(notes)
}

fn unwire(state: &State, changes: &mut Changes) -> Result<Vec<String>> {
    // Without a readable record all of ours still goes; only the exact bytes of before are lost.
    let installation: Option<Installation> = state::load(&state.installation()).unwrap_or(None);
    let mut notes = Vec::new();
    // sshd stops accepting tickets before PAM stops redeeming them.
    changes.remove(Path::new(sshd::DROP_IN))?;
    if let Some(sshd) = Sshd::find() {
        notes.extend(reload_if_changed(&sshd, changes)?);
    }
    changes.remove(Path::new(ssh::DROP_IN))?;
    notes.extend(pam::unwire(&installation.map(|found| found.pam).unwrap_or_default(), changes)?);
    changes.remove(&state.takes_passwords())?;
    changes.remove(&state.installation())?;
    files::remove(&state.reload_due())?;
    Ok(notes)
}

fn reload_if_changed(sshd: &Sshd, changes: &mut Changes) -> Result<Option<String>> {
    if !changes.has_changed(Path::new(sshd::DROP_IN)) {
        return Ok(None);
    }
    changes.sshd_was_signalled = true;
    Ok(Some(match sshd.reload()? {
        true => "sshd has read its new settings.".into(),
        false => "No sshd was found by its PID file. If one is running, restart it.".into(),
    }))
}

/// Gives the files that `work` changed and then its notes, or puts everything back if it fails.
fn all_or_nothing(
    state: &State,
    work: impl FnOnce(&mut Changes) -> Result<Vec<String>>,
) -> Result<Vec<String>> {
    let mut changes = Changes::default();
    match work(&mut changes) {
        Ok(notes) => Ok([summary(state, &changes), notes].concat()),
        Err(error) => Err(match roll_back(changes) {
            Ok(()) => error.context("nothing was changed"),
            Err(second) => error.context(format!("could not put everything back ({second:#})")),
        }),
    }
}

fn roll_back(changes: Changes) -> Result<()> {
    let sshd = Sshd::find().filter(|_| changes.sshd_was_signalled);
    changes.undo()?;
    sshd.map_or(Ok(()), |sshd| sshd.reload().map(drop))
}

/// Our own records and those of `pam-auth-update` are of no interest to the operator.
fn summary(state: &State, changes: &Changes) -> Vec<String> {
    let is_record =
        |path: &Path| path.starts_with(state.folder()) || path.starts_with("/var/lib/pam");
    let describe = |path: &Path| {
        format!("{} {}", if path.exists() { "Wrote" } else { "Removed" }, path.display())
    };
    let lines: Vec<_> = changes.changed().filter(|path| !is_record(path)).map(describe).collect();
    if lines.is_empty() { vec!["Nothing needed changing.".into()] } else { lines }
}

fn ensure_root() -> Result<()> {
    ensure!(nix::unistd::geteuid().is_root(), "only root can change ssh, sshd and PAM");
    Ok(())
}

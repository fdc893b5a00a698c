//! For `avouch doctor`: is the wiring still as `install` left it?

use std::path::Path;

use anyhow::{Result, ensure};
use avouch_protocol::{Dirs, HostName};

use super::{
    is_installed, pam, program,
    site::Site,
    ssh::Ssh,
    sshd::{self, Sshd},
    state::State,
};

const INSTALL: &str = "run `avouch agent install`";

pub(crate) fn ssh(dirs: &Dirs, own: &HostName) -> Result<String> {
    let Some(ssh) = Ssh::find() else { return Ok("this host has no ssh client".into()) };
    ensure!(
        is_installed(dirs) && Path::new(super::ssh::DROP_IN).exists(),
        "ssh is not wired; {INSTALL}"
    );
    let state = State::of(dirs);
    ssh.check_wired(&state, own)?;
    program::check_all_can_reach(state.folder())?;
    let config = std::fs::read_to_string(state.ssh_config())?;
    let left_out: Vec<_> = config
        .lines()
        .filter_map(|line| line.strip_prefix("# ssh_config cannot express: "))
        .collect();
    ensure!(
        left_out.is_empty(),
        "ssh_config cannot express {}; those people must name the account: ssh -l ACCOUNT HOST",
        left_out.join(", ")
    );
    Ok("it asks the agent for fleet hosts".into())
}

pub(crate) fn sshd(dirs: &Dirs) -> Result<String> {
    let Some(sshd) = Sshd::find() else { return Ok("this host has no sshd".into()) };
    sshd.check(&Site::read()?)?;
    let state = State::of(dirs);
    ensure!(
        Path::new(sshd::DROP_IN).exists() && sshd.trusts_us(&state)?,
        "sshd is not wired; {INSTALL}"
    );
    program::check_root_owns(state.folder())?;
    ensure!(state.host_certificate().exists(), "sshd has no host certificate; restart the agent");
    Ok("it has its certificate, and takes tickets".into())
}

pub(crate) fn pam() -> Result<String> {
    ensure!(
        pam::module_path()?.exists(),
        "pam_avouch.so is missing; install libpam-avouch, or {INSTALL}"
    );
    ensure!(pam::is_wired(), "PAM is not wired; {INSTALL}");
    if Sshd::find().is_some() {
        pam::check_sshd_redeems()?;
        let gaps = pam::sshd_gaps();
        ensure!(gaps.is_empty(), "{} Include the common files there.", gaps.join(" "));
    }
    Ok("it limits guesses, and redeems tickets".into())
}

//! The checks that every change to PAM must pass, over all of a host's services.

use std::collections::HashSet;

use anyhow::{Result, anyhow, bail, ensure};

use super::{
    duties,
    file::Phase,
    sameness::{self, Change},
    stack::Config,
};

/// Those of them that a host has must all be wired. `other` stands for any without a file.
pub(super) const LOGIN_SERVICES: [&str; 5] = ["other", "login", "su", "sudo", "sshd"];

/// The services whose passwords must be limited: those above, and any that our lines reach.
pub(super) fn limited_services(config: &Config) -> Vec<String> {
    let is_reached = |service: &String| config.stack(service, Phase::Auth).has_ours();
    let is_included = |service: &String| service.starts_with("common-");
    let reached = config.services().into_iter().filter(|it| is_reached(it) && !is_included(it));
    let logins = LOGIN_SERVICES.into_iter().filter(|service| config.find(service).is_some());
    logins.map(str::to_owned).chain(reached).collect()
}

/// Every service does with our lines what it does without them.
pub(super) fn harmless(without: &Config, with: &Config, change: Change) -> Result<()> {
    let mut seen = HashSet::new();
    for (service, phase) in
        with.services().iter().flat_map(|it| Phase::ALL.map(|phase| (it, phase)))
    {
        let (old, new) = (without.stack(service, phase), with.stack(service, phase));
        if old == new || !seen.insert((old.clone(), new.clone())) {
            continue;
        }
        sameness::check(&old, &new, phase, change).map_err(|place| {
            let line = place.map_or("its start".into(), |place| with.cite(&place).to_string());
            anyhow!("after {line}, `{service}` does not go on as it does without Avouch")
        })?;
    }
    Ok(())
}

/// Our lines see every password, and have the last word on accounts and sessions.
pub(super) fn effective(config: &Config, passwords: bool) -> Result<()> {
    for service in limited_services(config) {
        let stack = config.stack(&service, Phase::Auth);
        if let Some(at) = duties::first_without_turn(&stack) {
            bail!(
                "{} checks passwords for `{service}` with no limit",
                config.cite(&stack.0[at].place)
            );
        }
    }
    for service in LOGIN_SERVICES.into_iter().filter(|service| config.find(service).is_some()) {
        let obeys = |phase| duties::obeys_refusal(&config.stack(service, phase));
        ensure!(obeys(Phase::Account), "`{service}` could let a locked person's account in");
        ensure!(
            obeys(Phase::Session),
            "`{service}` could open a session without redeeming its ticket"
        );
    }
    let changes = config.stack("passwd", Phase::Password).has_ours();
    ensure!(changes || !passwords, "`passwd` does not change Avouch passwords");
    Ok(())
}

//! systemd's part in emptying an account: its service manager, and the units that start as it.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    process::{Command, Stdio},
};

use avouch_protocol::{Account, Span, Timestamp, inventory::ReturningUnit};

use crate::caller::Process;

/// A unit that has not come back for so long is taken to have stopped.
const FORGOTTEN_AFTER: Span = Span::minutes(10);

/// The system's units in which we have ended a leaver's processes.
#[derive(Default)]
pub(super) struct Leavers {
    /// When that was last done, and whether it had been done before.
    units: BTreeMap<ReturningUnit, (Timestamp, bool)>,
}

impl Leavers {
    /// For one search of all processes.
    pub(super) fn note(
        &mut self,
        found: BTreeSet<ReturningUnit>,
        is_shut: impl Fn(&ReturningUnit) -> bool,
    ) {
        let now = Timestamp::now();
        self.units.retain(|unit, (last, _)| now - *last < FORGOTTEN_AFTER && is_shut(unit));
        for unit in found {
            let has_returned = self.units.contains_key(&unit);
            self.units.insert(unit, (now, has_returned));
        }
    }

    pub(super) fn returning(&self) -> Vec<ReturningUnit> {
        let returning = self.units.iter().filter(|(_, (_, has_returned))| *has_returned);
        returning.map(|(unit, _)| unit.clone()).collect()
    }
}

/// What systemd runs as some accounts.
#[derive(Default)]
pub(super) struct Managed {
    /// The UIDs that have a service manager.
    pub(super) managers: BTreeSet<u32>,
    pub(super) units: BTreeSet<ReturningUnit>,
}

impl Managed {
    pub(super) fn find(accounts: &[Account]) -> Self {
        let mut found = Self::default();
        if accounts.is_empty() || !Path::new("/run/systemd/system").exists() {
            return found;
        }
        for process in Process::all() {
            let Ok((uid, _)) = process.uids() else { continue };
            let Some(account) = accounts.iter().find(|account| account.uid == uid) else {
                continue;
            };
            let Some(unit) = process.system_unit() else { continue };
            if unit == format!("user@{uid}.service") {
                found.managers.insert(uid);
            } else if process.is_system_service() {
                found.units.insert(ReturningUnit { account: account.name.clone(), unit });
            }
        }
        found
    }

    /// Has logind end the accounts' sessions and managers, so that it starts nothing of theirs again.
    pub(super) fn before_killing(&self) {
        for uid in &self.managers {
            run("loginctl", &["terminate-user", &uid.to_string()]);
        }
    }

    /// A manager that was killed as it stopped would be left as a failed unit.
    pub(super) fn after_killing(&self) {
        for uid in &self.managers {
            let [manager, folder] =
                ["user", "user-runtime-dir"].map(|unit| format!("{unit}@{uid}.service"));
            run("systemctl", &["stop", &manager, &folder]);
            run("systemctl", &["reset-failed", &manager, &folder]);
        }
    }
}

/// A lock must not wait on systemd, and the processes end whether or not this works.
fn run(program: &str, arguments: &[&str]) {
    let mut command = Command::new("timeout");
    command.args(["2", program]).args(arguments).env("PATH", "/usr/bin:/bin");
    let _ = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).status();
}

//! Ends logins by ending their processes.

use std::{thread::sleep, time::Duration};

use super::Live;
use crate::caller::Process;

/// Processes may fork while they are being listed, so the list is made again.
const MAX_SWEEPS: usize = 20;

/// Lets a leader whose children have died close its session in good order.
const GRACE: Duration = Duration::from_millis(500);

/// Blocks for a moment.
pub(super) fn end(logins: &[Live]) {
    let killed = kill_members(logins);
    sleep(GRACE);
    kill_members(logins);
    let leaders = logins.iter().filter(|login| login.has_own_leader());
    let leaders = leaders.filter_map(|login| Process::find(login.leader).ok().flatten());
    if leaders.filter(kill).count() + killed > 0 {
        tracing::warn!(logins = logins.len(), "ended the logins of locked or retired people");
    }
}

fn kill_members(logins: &[Live]) -> usize {
    let sweep = |_| {
        // All are listed before any is killed, since an orphan has no ancestry to be known by.
        let members = Process::all().filter(|it| logins.iter().any(|login| login.includes(it)));
        let listed: Vec<_> = members.filter_map(|member| member.id().ok()).collect();
        listed.into_iter().filter_map(|id| Process::find(id).ok().flatten()).filter(kill).count()
    };
    (0..MAX_SWEEPS).map(sweep).take_while(|killed| *killed > 0).sum()
}

/// The agent may itself have been started from the login that it ends.
fn kill(process: &Process) -> bool {
    process.pid != 1 && process.pid.unsigned_abs() != std::process::id() && process.kill().is_ok()
}

impl Live {
    /// Whether the leader serves this login alone. Other servers may hold many in one process.
    fn has_own_leader(&self) -> bool {
        let service = &self.entry.service;
        let forks = service.is_ssh() || service.switches_account() || service.as_str() == "login";
        self.opener == 0 && (forks || self.session.is_some())
    }

    /// A daemon that was restarted from a login keeps its audit session, and may be sshd itself.
    /// So the session alone condemns only processes of the login's own account, and none of root's.
    fn includes(&self, process: &Process) -> bool {
        let uid = self.entry.account.uid;
        let is_accounts = uid != 0 && process.uids().is_ok_and(|(real, _)| real == uid);
        let in_session = self.session.is_some() && process.audit_session() == self.session;
        let descends = || process.lineage().skip(1).any(|ancestor| ancestor == self.leader);
        match self.has_own_leader() {
            true => (is_accounts && in_session) || descends(),
            false => is_accounts && descends(),
        }
    }
}

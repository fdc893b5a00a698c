//! A host that boots systemd, with logind, and runs sshd and the agent as units.

use crate::{Debian, Fleet, Gateway, Host, quote, wait_until};

const AGENT_UNIT: &str = include_str!("../../../deploy/systemd/avouch-agent.service");

impl Fleet {
    /// Boots a Debian 13 whose first process is systemd.
    pub fn systemd_host(&self, name: &str) -> Host {
        let system = self.boot(Debian::Thirteen.base_system(), name, "systemd");
        let host = Host { system, fleet: self.clone() };
        wait_until("systemd has booted", || {
            let state = host.sh("systemctl is-system-running").stdout;
            ["running", "degraded"].contains(&state.trim())
        });
        host
    }
}

impl Gateway {
    /// Like [`Gateway::enroll`], for a host of [`Fleet::systemd_host`].
    #[track_caller]
    pub fn enroll_under_systemd(&self, host: &Host) {
        let token = self.admin(&format!("host invite {}", quote(host.name())));
        host.write("/usr/lib/systemd/system/avouch-agent.service", AGENT_UNIT);
        host.sh("systemctl daemon-reload").ok();
        host.sh(&format!("avouch agent enroll {} --install", quote(&token))).ok();
        host.wait_for_agent();
    }
}

impl Host {
    /// Waits until the agent is connected and has applied what the gateway says.
    #[track_caller]
    pub fn wait_for_agent(&self) {
        wait_until("the agent is in step", || self.sh("avouch agent status").succeeded());
    }
}

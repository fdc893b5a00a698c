//! The agent as a unit, on a host of [`crate::Fleet::systemd_host`].

use crate::{Gateway, Host, quote, wait_until};

const AGENT_UNIT: &str = include_str!("../../../deploy/systemd/avouch-agent.service");

impl Gateway {
    /// Like [`Gateway::enroll`], but `--install` starts the unit.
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

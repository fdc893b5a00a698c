//! A host that boots systemd, with logind and sshd.

use crate::{Debian, Fleet, Host, wait_until};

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

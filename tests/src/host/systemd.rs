//! A host that boots systemd, with logind and sshd.

use crate::{Debian, Fleet, Host, base_system, wait_until};

impl Fleet {
    /// Boots a Debian 13 whose first process is systemd.
    pub fn systemd_host(&self, name: &str) -> Host {
        self.systemd_host_of(Some(Debian::Thirteen), name)
    }

    /// The same, of the machine's own Debian unless another is given.
    pub fn systemd_host_of(&self, debian: Option<Debian>, name: &str) -> Host {
        let system =
            self.boot(debian.map_or_else(base_system, Debian::base_system), name, "systemd");
        let host = Host { system, fleet: self.clone() };
        host.wait_for_boot();
        host
    }
}

impl Host {
    /// As after a loss of power.
    #[track_caller]
    pub fn reboot(&self) {
        self.system.reboot();
        self.wait_for_boot();
    }

    #[track_caller]
    fn wait_for_boot(&self) {
        wait_until("systemd has booted", || {
            let state = self.sh("systemctl is-system-running").stdout;
            ["running", "degraded"].contains(&state.trim())
        });
    }
}

//! One machine of a fleet.

mod accounts;
mod certificate;
mod files;
mod network;
mod passwords;
mod postgres;
mod sshd;
mod systemd;

use std::sync::Arc;

pub use certificate::SITE_TLS;
pub use passwords::Attempt;

use crate::{Debian, Fleet, Output, Script, base_system, portable_bin_dir, system::System};

#[derive(Clone)]
pub struct Host {
    pub(crate) system: Arc<System>,
    fleet: Fleet,
}

impl Fleet {
    /// Boots a host that runs only syslog, and that every host of the fleet knows by `name`.
    pub fn host(&self, name: &str) -> Host {
        self.host_of(Debian::of_all(), name)
    }

    /// The same, of another Debian than the machine's if one is given.
    pub fn host_of(&self, debian: Option<Debian>, name: &str) -> Host {
        let base = debian.map_or_else(base_system, Debian::base_system);
        let host = Host { system: self.boot(base, name, "tini"), fleet: self.clone() };
        if debian == Some(Debian::Eleven) {
            host.use_programs(&portable_bin_dir());
        }
        host
    }
}

impl Host {
    pub fn name(&self) -> &str {
        &self.system.name
    }

    /// For a script that needs input, or another deadline.
    pub fn script(&self, text: &str) -> Script<'_> {
        Script::new(&self.system, text)
    }

    /// Runs `script` as a login of root.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Output {
        self.script(script).run()
    }

    /// Runs `script` as a login of `account`.
    #[track_caller]
    pub fn sh_as(&self, account: &str, script: &str) -> Output {
        self.script(script).account(account).run()
    }

    /// Puts the test's own thread, and the programs that it starts from now on, on this host's network.
    pub fn lend_network(&self) {
        let network = std::fs::File::open(format!("/proc/{}/ns/net", self.system.pid())).unwrap();
        nix::sched::setns(network, nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
    }

    /// What sshd, PAM modules and others have logged. A line may take a moment to arrive.
    pub fn syslog(&self) -> String {
        self.system.syslog()
    }
}

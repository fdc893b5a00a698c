//! One machine of a fleet.

mod accounts;
mod certificate;
mod files;
mod network;
mod passwords;
mod postgres;
mod script;
mod sshd;
mod system;

use std::sync::Arc;

pub use certificate::SITE_TLS;
pub use passwords::Attempt;
pub use script::Script;
pub(crate) use system::System;

use crate::{Daemon, Fleet, Output};

#[derive(Clone)]
pub struct Host {
    pub(crate) system: Arc<System>,
    fleet: Fleet,
}

impl Host {
    pub(crate) fn new(fleet: Fleet, system: Arc<System>) -> Self {
        Self { system, fleet }
    }

    pub fn name(&self) -> &str {
        &self.system.name
    }

    /// For a script that needs input, or another deadline.
    pub fn script(&self, text: &str) -> Script<'_> {
        self.system.script(text)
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

    /// Starts `script` as init would: root, with no login UID. `name` labels its log.
    #[track_caller]
    pub fn spawn(&self, name: &str, script: &str) -> Daemon {
        Daemon::spawn(self, name, None, script)
    }

    /// Starts `script` in the background of a login of `account`.
    #[track_caller]
    pub fn spawn_as(&self, account: &str, name: &str, script: &str) -> Daemon {
        Daemon::spawn(self, name, Some(account), script)
    }

    /// What sshd, PAM modules and others have logged. A line may take a moment to arrive.
    pub fn syslog(&self) -> String {
        self.system.syslog()
    }
}

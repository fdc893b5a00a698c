//! Forwarded logins, one after another, while something else is done to the fleet.

use crate::{Daemon, Standard, wait_until};

pub struct Logins<'a>(&'a Standard, Daemon);

impl Standard {
    #[track_caller]
    pub fn assert_login_works(&self) {
        assert_eq!(self.ws1.sh_as("alice", "ssh db1 id -un").ok(), "asmith");
    }

    pub fn keep_logging_in(&self) -> Logins<'_> {
        let script = "until test -e stop; do ssh db1 echo in; done; rm stop";
        Logins(self, self.ws1.spawn_as("alice", "logins", script))
    }
}

impl Logins<'_> {
    /// Waits until a whole login has begun and ended.
    #[track_caller]
    pub fn wait_for_more(&self) {
        let count = || self.1.log().lines().count();
        let before = count();
        wait_until("more logins get in", || !self.1.is_running() || count() >= before + 2);
        assert!(self.1.is_running(), "{}", self.1.log());
    }

    #[track_caller]
    pub fn assert_none_failed(self) {
        self.0.ws1.sh_as("alice", "touch stop").ok();
        let (code, log) = (self.1.wait(), self.1.log());
        assert!(code == 0 && log.lines().all(|line| line == "in"), "{log}");
    }
}

//! Debian's sshd, with its stock settings.

use crate::{Host, quote, wait_for, wait_until};

const PID_FILE: &str = "/run/sshd.pid";

/// An agent holds it while it edits sshd's files and reloads sshd.
const WIRING_LOCK: &str = "/var/lib/avouch/agent/ssh/lock";

impl Host {
    /// It logs to [`Host::syslog`].
    #[track_caller]
    pub fn start_sshd(&self) {
        let start = if self.system.has_systemd { "systemctl start ssh" } else { "/usr/sbin/sshd" };
        self.script(start).without_login().run().ok();
        self.wait_for_sshd();
    }

    /// Gives its PID. The file is written once the sockets listen, and is away during a reload.
    #[track_caller]
    fn wait_for_sshd(&self) -> u32 {
        wait_for("sshd to listen", || {
            self.sh(&format!("cat {PID_FILE}")).stdout.trim().parse().ok()
        })
    }

    /// Stops the listener; logins under way go on.
    #[track_caller]
    pub fn stop_sshd(&self) {
        // Or the reload for an edit that the test has seen could hit the next sshd, under a login.
        self.sh(&format!("test ! -e {WIRING_LOCK} || flock {WIRING_LOCK} true")).ok();
        let pid = self.wait_for_sshd();
        // A signal that comes as a reload begins is forgotten, so it is sent until the end.
        wait_until("sshd has stopped", || !self.sh(&format!("kill {pid}")).succeeded());
    }

    /// Unlike SIGHUP, this returns only when changed settings are in force.
    #[track_caller]
    pub fn restart_sshd(&self) {
        self.stop_sshd();
        self.start_sshd();
    }

    /// Makes this host's ssh accept the plain key of `server`, as after a fingerprint prompt.
    #[track_caller]
    pub fn trust_host_key(&self, server: &Host) {
        let key = server.read("/etc/ssh/ssh_host_ed25519_key.pub");
        self.append("/etc/ssh/ssh_known_hosts", format!("{} {key}", server.name()));
    }

    /// Gives `account` a key of its own, `~/.ssh/id_ed25519`, that opens `target` on `server`.
    #[track_caller]
    pub fn authorize_key(&self, account: &str, server: &Host, target: &str) {
        let make_key = "key=~/.ssh/id_ed25519
            test -e \"$key\" || ssh-keygen -q -t ed25519 -N '' -f \"$key\"
            cat \"$key.pub\"";
        let key = quote(&self.sh_as(account, make_key).ok());
        let authorize = format!("mkdir -p -m 0700 .ssh; echo {key} >>.ssh/authorized_keys");
        server.sh_as(target, &authorize).ok();
    }
}

//! Debian's sshd, with its stock settings.

use crate::{Host, quote, wait_until};

const PID_FILE: &str = "/run/sshd.pid";

impl Host {
    /// Starts sshd as a machine without systemd does. It logs to [`Host::syslog`].
    #[track_caller]
    pub fn start_sshd(&self) {
        self.script("/usr/sbin/sshd").without_login().run().ok();
        // The file is written once the sockets listen.
        wait_until("sshd listens", || self.sh(&format!("test -s {PID_FILE}")).succeeded());
    }

    /// Stops the listener; logins under way go on.
    #[track_caller]
    pub fn stop_sshd(&self) {
        self.sh(&format!("kill $(cat {PID_FILE})")).ok();
        wait_until("sshd has stopped", || !self.exists(PID_FILE));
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

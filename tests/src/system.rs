//! The running system behind a [`Host`](super::Host) handle.

use std::{
    fs,
    net::Ipv4Addr,
    path::Path,
    process::Command,
    sync::{Arc, Mutex, PoisonError},
};

use crate::{capture::Capture, namespaces::Namespaces, paths, shell::bash};

const TAIL_LINES: usize = 40;

pub(crate) struct System {
    pub(crate) name: String,
    pub(crate) address: Ipv4Addr,
    pub(crate) has_systemd: bool,
    /// Starts it, each time.
    boot: Mutex<Command>,
    namespaces: Mutex<Option<Namespaces>>,
    logs: Mutex<Vec<(String, Arc<Capture>)>>,
}

impl System {
    pub(crate) fn pid(&self) -> u32 {
        self.namespaces.lock().unwrap().as_ref().expect("the host is up").pid()
    }

    /// `init` is `tini` or `systemd`.
    pub(crate) fn boot(
        hub_pid: u32,
        base: &Path,
        name: &str,
        address: Ipv4Addr,
        init: &str,
    ) -> Self {
        let launcher = format!(
            "nsenter --target {hub_pid} --mount \
             unshare --mount --uts --ipc --net --pid --fork --kill-child"
        );
        let mut command = bash(&launcher, include_str!("scripts/boot.sh"));
        command.arg(base).args([&hub_pid.to_string(), name, &address.to_string(), init]);
        command.args(paths::STATE.get());
        let namespaces = Namespaces::hold(name, &mut command);
        Self {
            name: name.to_owned(),
            address,
            has_systemd: init == "systemd",
            boot: command.into(),
            namespaces: Some(namespaces).into(),
            logs: Mutex::default(),
        }
    }

    /// Ends every process, and starts again on the same disk.
    pub(crate) fn reboot(&self) {
        let mut namespaces = self.namespaces.lock().unwrap();
        *namespaces = None;
        *namespaces = Some(Namespaces::hold(&self.name, &mut self.boot.lock().unwrap()));
    }

    /// Runs `script` as a login of `account`, or with none as root without a login UID.
    pub(crate) fn command(&self, account: Option<&str>, script: &str) -> Command {
        // The holder is unshare, which itself stays outside the PID namespace that it made.
        let pid = self.pid();
        let launcher = format!(
            "nsenter --target {pid} --mount --uts --ipc --net --pid=/proc/{pid}/ns/pid_for_children"
        );
        let mut command = bash(&launcher, include_str!("scripts/enter.sh"));
        command.args([account.unwrap_or_default(), script]);
        command
    }

    pub(crate) fn new_log(&self, name: &str) -> Arc<Capture> {
        let log = Arc::new(Capture::new());
        self.logs.lock().unwrap().push((name.to_owned(), Arc::clone(&log)));
        log
    }

    /// Read from outside, so that it works however badly a test has broken the host.
    pub(crate) fn syslog(&self) -> String {
        if self.has_systemd {
            let journal = self.command(None, "journalctl --no-pager").output().unwrap();
            return String::from_utf8_lossy(&journal.stdout).into_owned();
        }
        let path = format!("/proc/{}/root/var/log/syslog", self.pid());
        String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
    }

    pub(crate) fn print_logs(&self) {
        self.print_tail("syslog", &self.syslog());
        for (name, log) in self.logs.lock().unwrap_or_else(PoisonError::into_inner).iter() {
            self.print_tail(name, &log.text());
        }
    }

    fn print_tail(&self, log_name: &str, text: &str) {
        let lines: Vec<_> = text.lines().collect();
        let tail = &lines[lines.len().saturating_sub(TAIL_LINES)..];
        if !tail.is_empty() {
            eprintln!("---- {log_name} on {} ----\n{}", self.name, tail.join("\n"));
        }
    }
}

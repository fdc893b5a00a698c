//! A running gateway, its admin commands and its audit.

use serde_json::Value;

use crate::wait::{PATIENCE, poll};
use crate::{Agent, Daemon, Fleet, Host, Output, paths, quote};

/// A killed gateway leaves its socket behind, so only an answer shows that the next one is up.
const READY: &str = "test -S /run/avouch/gateway/admin.sock && avouch host list";

pub struct Gateway {
    pub host: Host,
    pub daemon: Daemon,
}

impl Fleet {
    /// Boots a host and runs a new gateway on it, with the default settings.
    #[track_caller]
    pub fn gateway(&self, name: &str) -> Gateway {
        let host = self.host(name);
        assert!(
            host.exists("/usr/bin/avouch"),
            "avouch or libpam_avouch.so is missing from {}; run `cargo build`",
            paths::bin_dir().display()
        );
        host.sh(&format!("avouch gateway init --name {}", quote(name))).ok();
        Gateway::run(&host)
    }
}

impl Gateway {
    /// Runs the gateway of a host on which `gateway init` or `gateway join` has been run.
    #[track_caller]
    pub fn run(host: &Host) -> Self {
        let daemon = host.spawn("gateway", "exec avouch gateway run");
        daemon.wait_until_ready(READY);
        Self { host: host.clone(), daemon }
    }

    /// Starts it again after its daemon has been stopped or killed.
    #[track_caller]
    pub fn start(&self) {
        self.daemon.start();
        self.daemon.wait_until_ready(READY);
    }

    #[track_caller]
    pub fn restart(&self) {
        self.daemon.stop();
        self.start();
    }

    /// Runs `avouch` with these shell words, asserts success and gives the trimmed output.
    #[track_caller]
    pub fn admin(&self, arguments: &str) -> String {
        self.try_admin(arguments).ok()
    }

    #[track_caller]
    pub fn try_admin(&self, arguments: &str) -> Output {
        self.host.sh(&format!("avouch {arguments}"))
    }

    /// Invites `host` under its own name, then enrols, installs and runs its agent.
    #[track_caller]
    pub fn enroll(&self, host: &Host) -> Agent {
        self.enroll_with(host, "")
    }

    /// Like [`Gateway::enroll`], with options for the invitation such as `--label env=prod`.
    #[track_caller]
    pub fn enroll_with(&self, host: &Host, options: &str) -> Agent {
        let token = self.admin(&format!("host invite {} {options}", quote(host.name())));
        host.sh(&format!("avouch agent enroll {}", quote(&token))).ok();
        host.sh("avouch agent install").ok();
        Agent::run(host)
    }

    /// The whole audit.
    #[track_caller]
    pub fn events(&self) -> Vec<Value> {
        self.try_admin("audit export").json_lines()
    }

    /// The events that have all these fields. Numbers and booleans are given as JSON writes them.
    #[track_caller]
    pub fn events_with(&self, fields: &[(&str, &str)]) -> Vec<Value> {
        self.events().into_iter().filter(|event| has_fields(event, fields)).collect()
    }

    /// The latest event that has all these fields, once there is one.
    #[track_caller]
    pub fn wait_for_event(&self, fields: &[(&str, &str)]) -> Value {
        let Some(event) = poll(PATIENCE, || self.events_with(fields).pop()) else {
            panic!("no event has {fields:?} in:\n{}", self.admin("audit export"));
        };
        event
    }
}

fn has_fields(event: &Value, fields: &[(&str, &str)]) -> bool {
    fields.iter().all(|&(key, wanted)| match event.get(key) {
        Some(Value::String(text)) => text == wanted,
        Some(other) => wanted.parse::<Value>().is_ok_and(|wanted| wanted == *other),
        None => false,
    })
}

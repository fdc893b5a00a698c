//! An HTTPS server that keeps what is posted to it.

use avouch_tests::{Daemon, Host};
use serde_json::Value;

pub(super) struct Receiver(pub(super) Daemon);

impl Receiver {
    /// It serves under the host's site certificate.
    pub(super) fn start(host: &Host) -> Self {
        host.write("receiver.py", include_str!("programs/receiver.py"));
        let daemon = host.spawn("receiver", "exec python3 receiver.py 2>errors");
        daemon.wait_until_ready("ss -ltn | grep -q ':443 '");
        Self(daemon)
    }

    /// What is known of each request to `path`, and its body.
    pub(super) fn posts(&self, path: &str) -> Vec<(Value, Vec<u8>)> {
        let log = self.0.log();
        let entries = log.lines().filter_map(|line| line.parse::<Value>().ok());
        let body =
            |it: &Value| data_encoding::BASE64.decode(it["body"].as_str().unwrap().as_bytes());
        entries.filter(|it| it["path"] == path).map(|it| (it.clone(), body(&it).unwrap())).collect()
    }
}

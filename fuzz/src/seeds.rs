//! Well-formed inputs to start from. Mutation alone seldom builds a whole message.

use std::{fs, path::Path};

use avouch_protocol::frame;
use serde_json::{Value, json};

const TYPES: &str = "hello ping enroll renew watch compare vouch check redeem admit turn own_turn \
    step report whoami prospect last inventory admin welcome pong view printed certificate allowed \
    redeemed admitted wanted verdict wait routes history answer refused guess throttled login \
    logout unused lost status ticket present outcome open close turned_away principal opened";

/// Puts `inputs` where `cargo fuzz run` looks for the target's corpus.
pub fn plant<T: AsRef<[u8]>>(target: &str, inputs: impl IntoIterator<Item = T>) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&folder).expect("the corpus folder can be made");
    for (number, input) in inputs.into_iter().enumerate() {
        fs::write(folder.join(format!("seed-{number}")), input).expect("a seed can be written");
    }
}

/// Each group of fields under each type. Unknown fields are ignored, so many pairs are messages.
pub fn messages() -> Vec<Vec<u8>> {
    let (id, key) = ("00".repeat(16), "11".repeat(32));
    let account = json!({ "name": "alice", "uid": 1000, "system": false });
    let source = json!({ "type": "network", "address": "2001:db8::1" });
    let attempt = json!({ "subject": { "account": account }, "service": "ssh", "source": source });
    let entry = json!({ "account": account, "service": "ssh", "source": source });
    let shown = json!({ "ticket": { "ssh_key": key }, "service": "ssh", "source": source });
    let ask = json!({ "caller": account, "target": "db1", "service": "ssh" });
    let signature = "22".repeat(64);
    let groups = [
        json!({ "version": 1, "software": "x", "instance": id, "now": 1, "heartbeat": 1, "wait": 1 }),
        json!({ "secret": key, "name": "db1", "keys": { "key": key, "proof": signature } }),
        json!({ "gateways": ["gw:7443"], "pin": key, "secret": key, "trusts": 1, "hosts": ["db1"] }),
        json!({ "binding": key, "sequence": 1, "origin": "ws1", "ask": ask }),
        json!({ "assertion": { "bytes": "AAAA", "signature": signature }, "reason": "busy" }),
        json!({ "presented": shown, "attempt": id, "command": id, "offset": 0, "bytes": "", "is_last": true }),
        json!({ "attempt": attempt, "turn": id, "for_code": false, "passed": true, "count": 1 }),
        json!({ "account": account, "within": {}, "step": { "step": "offer", "permit": id } }),
        json!({ "spool": id, "now": 1, "reports": [{ "number": 1, "time": 1, "report": "AAAA" }] }),
        json!({ "entry": entry, "method": "key", "ticket": key, "host": "db1", "service": "ssh" }),
        json!({ "user": account, "place": { "service": "sshd" }, "name": "AAAA", "key": key, "method": "key" }),
        json!({ "limits": { "trusted_networks": ["10.0.0.0/8"], "first_wait": "1s" } }),
        entry,
        shown,
        ask,
    ];
    let typed = |mut fields: Value, kind: &str| {
        fields["type"] = kind.into();
        frame::encode(&fields)
    };
    let of_each_type = |fields: &Value| -> Vec<_> {
        TYPES.split(' ').map(|kind| typed(fields.clone(), kind)).collect()
    };
    let envelope = frame::encode(&json!({ "id": 1, "body": { "type": "ping" } }));
    groups.iter().flat_map(of_each_type).chain([envelope]).collect()
}

//! An admin command: as JSON from a host, as the words that the API makes of a request, and as
//! TOML, in which `avouch apply` reads the same rules, links and names.
#![no_main]

use avouch_fuzz::seeds::plant;
use avouch_gateway::admin::Command;
use avouch_protocol::settings;
use clap::Parser;

libfuzzer_sys::fuzz_target!(init: plant("admin", seeds()), |bytes: &[u8]| {
    let Some(command) = parse(bytes) else { return };
    let sent = serde_json::to_string(&command).expect("a command can be sent");
    let again: Command = serde_json::from_str(&sent).expect("what we send, we can read");
    assert_eq!(serde_json::to_string(&again).expect("a command can be sent"), sent);
});

fn parse(bytes: &[u8]) -> Option<Command> {
    match bytes.first()? {
        b'{' | b'"' => serde_json::from_slice(bytes).ok(),
        b'[' => settings::parse(bytes).ok(),
        _ => Command::try_parse_from(str::from_utf8(bytes).ok()?.split('\t')).ok(),
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let lines = [
        "rule add --from env=prod --to * --user alice --as deploy --confirm 10m --for 8h",
        "user add alice --sponsor bob --contact alice@example.org --due 2027-01-31",
        "user link alice alice@env=prod --vouch --for 90d",
        "host invite db1 --label env=prod",
        "role add alice officer --from ws1",
        "audit list --person alice --port 2001:db8::/64 --kind login --since 1h",
        "explain alice@ws1 asmith@db1",
        "limit clear --port 192.0.2.1",
        "token add backup",
    ];
    let both = |line: &str| {
        let json = serde_json::to_vec(&Command::parse_from(line.split(' ')));
        [line.replace(' ', "\t").into(), json.expect("a command can be sent")]
    };
    let toml = b"[rule.add]\nterms = { from = 'env=prod', to = '*', confirm = '10m' }\n".to_vec();
    lines.into_iter().flat_map(both).chain([toml]).collect()
}

//! An admin command: as JSON from a host, as the query of a request, and as TOML, in which
//! `avouch apply` reads the same rules.
#![no_main]

use avouch_api::{Command, Declaration, Terms};
use avouch_fuzz::seeds::plant;
use avouch_protocol::settings;

libfuzzer_sys::fuzz_target!(init: plant("admin", SEEDS), |bytes: &[u8]| {
    if let Ok(terms) = settings::parse::<Terms>(bytes) {
        let _ = terms.check();
    }
    let Some(command): Option<Command> = serde_json::from_slice(bytes).ok().or_else(|| of_query(bytes)) else { return };
    let _ = command.check();
    let sent = serde_json::to_string(&command).expect("a command can be sent");
    let again: Command = serde_json::from_str(&sent).expect("what we send, we can read");
    assert_eq!(serde_json::to_string(&again).expect("a command can be sent"), sent);
});

fn of_query(bytes: &[u8]) -> Option<Command> {
    let (path, query) = str::from_utf8(bytes).ok()?.split_once('?')?;
    let fields = query.split('&').filter_map(|pair| pair.split_once('='));
    Declaration::at(path)?.command(fields.map(|(name, value)| (name.into(), value.into()))).ok()
}

const SEEDS: [&[u8]; 9] = [
    b"rule/add?from=env=prod&to=*&user=alice&as=deploy&confirm=10m&for=8h",
    b"user/add?person=alice&contact=alice@example.org&due=2027-01-31",
    b"user/link?person=alice&account=alice@env=prod&vouch=true&for=90d",
    b"host/invite?name=db*&label=env=prod&uses=2",
    b"audit/list?person=alice&port=2001:db8::/64&kind=login&since=1h",
    b"explain?origin=alice@ws1&target=asmith@db1",
    br#"{"operation":"role/add","fields":{"person":"alice","role":"officer","from":"ws1"}}"#,
    br#"{"operation":"group/join","fields":{"group":"ops","people":["alice"],"dry_run":true}}"#,
    b"from = 'env=prod'\nto = '*'\nconfirm = '10m'\n",
];

//! What a release stored opens in every later one. The fixtures are never changed.

use std::{
    fs,
    time::{SystemTime, UNIX_EPOCH},
};

use avouch_tests::{Fleet, wait_until};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures");

#[test]
fn a_gateway_and_an_agent_of_the_first_format_open_whole_and_go_on_working() {
    let fleet = Fleet::new();
    let host = fleet.host("old");
    let read = |name: &str| fs::read(format!("{FIXTURES}/format-1/{name}")).unwrap();
    let text = |name| String::from_utf8(read(name)).unwrap();
    host.write("/root/state.tar.gz", read("state.tar.gz"));
    host.sh("mkdir /root/old; tar -C /root/old -xzf /root/state.tar.gz").ok();

    // The certificates have long expired, so the clock goes back to when they were made.
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
    let made: i64 = text("made").trim().parse().unwrap();
    let avouch = format!(
        "env FAKETIME={:+} FAKETIME_DONT_FAKE_MONOTONIC=1 \
         LD_PRELOAD=$(echo /usr/lib/*/faketime/libfaketimeMT.so.1) avouch --dir /root/old",
        made - now
    );
    let run = |words: &str| host.sh(&format!("{avouch} {words}")).ok();
    let gateway = host.spawn("gateway", &format!("exec {avouch} gateway run"));
    gateway.wait_until_ready(&format!("{avouch} host list"));

    assert!(run("audit export").starts_with(text("audit.jsonl").trim()));
    assert_eq!(run("dump"), text("directory.toml").trim());
    assert!(run("user list --match locked").contains("bob"));
    assert!(run("role list").contains("officer") && run("token list").contains("reports"));
    assert!(run("password list").contains("expired"));

    let agent = host.spawn("agent", &format!("exec {avouch} agent run"));
    agent.wait_until_ready(&format!("{avouch} agent status"));
    wait_until("the spooled report arrives", || run("audit list").contains("not-permitted"));
    let login = run(&format!("ticket ws1 --service backup | {avouch} redeem --service backup"));
    assert_eq!(login, "root");
    run("audit verify");
}

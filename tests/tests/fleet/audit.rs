//! The audit as an operator reads it, and as a crash leaves it.

use avouch_tests::{Standard, standard, standard_with, wait_until};

#[test]
fn every_ticket_that_was_handed_out_has_its_event_however_often_the_gateway_is_killed() {
    let Standard { gw, ws1, .. } =
        standard_with("limits.tickets_per_port = { per_second = 9999, burst = 9999 }");
    // Each asks for a service of its own, by which its event is found.
    let clients: Vec<_> = (0..6)
        .map(|n| {
            gw.admin(&format!("rule add --from ws1 --to db1 --service s{n}"));
            let script =
                format!("until test -e stop; do avouch ticket db1 --service s{n} || true; done");
            ws1.spawn_as("alice", &format!("client {n}"), &script)
        })
        .collect();
    let handed_out = || Vec::from_iter(clients.iter().map(|it| it.log().matches("avt1.").count()));
    for _ in 0..10 {
        let before: usize = handed_out().iter().sum();
        wait_until("tickets flow", || handed_out().iter().sum::<usize>() > before + 30);
        gw.daemon.kill();
        gw.start();
    }
    ws1.sh_as("alice", "touch stop").ok();
    assert!(clients.iter().all(|client| client.wait() == 0));

    for (n, tickets) in handed_out().into_iter().enumerate() {
        let recorded = gw.events_with(&[("kind", "vouch"), ("service", &format!("s{n}"))]).len();
        assert!(tickets > 0 && recorded >= tickets, "{recorded} events for {tickets} tickets");
    }
    gw.admin("audit verify");
}

#[test]
fn an_export_verifies_on_a_machine_without_a_gateway_and_filters_narrow_a_list() {
    let fleet = standard();
    let Standard { gw, ws1, .. } = &fleet;
    fleet.assert_login_works();
    gw.admin("user add '=cmd|calc'");
    let login = gw.wait_for_event(&[("kind", "login")]);
    gw.wait_for_event(&[("kind", "logout")]);

    ws1.write("/tmp/export", gw.admin("audit export"));
    assert!(
        ws1.sh_as("alice", "avouch audit verify /tmp/export").ok().contains("1 hosts' signatures")
    );
    let edited = r#"sed '/"kind":"login"/s/asmith/root/' /tmp/export | avouch audit verify -"#;
    ws1.sh_as("alice", edited).fails_with(&format!("record {} was changed", login["id"]));

    let kinds = |filter: &str| {
        let events = gw.try_admin(&format!("audit list --json {filter}")).json_lines();
        Vec::from_iter(events.iter().map(|it| it["kind"].as_str().unwrap().to_owned())).join(" ")
    };
    assert_eq!(kinds("--person alice --host db1"), "vouch login logout");
    assert_eq!(kinds(&format!("--port {} --kind login --since 1h", ws1.address())), "login");
    assert_eq!(kinds("--until 2020-01-01"), "");
    let csv = gw.admin("audit export --csv --kind admin");
    assert!(csv.contains(r#""'=cmd|calc""#) && !csv.contains(r#","=cmd"#), "{csv}");
}

#[test]
fn a_mistake_in_the_settings_stops_either_daemon_and_is_named() {
    let Standard { gw, ws1_agent, .. } = standard();
    for (host, daemon, name) in
        [(&gw.host, &gw.daemon, "gateway"), (&ws1_agent.host, &ws1_agent.daemon, "agent")]
    {
        daemon.stop();
        host.write(&format!("/etc/avouch/{name}.toml"), "# ours\nlistne = 1\n");
        host.sh(&format!("avouch {name} run"))
            .fails_with(&format!("/etc/avouch/{name}.toml:2: listne:"));
    }
}

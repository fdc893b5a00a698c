//! An agent's life: certificates that expire, clocks that are off, clones, revocation, locks, and
//! networks and disks that fail.

use std::time::Duration;

use avouch_tests::{
    Agent, Daemon, Gateway, Host, Standard, quote, standard, standard_with, wait_for, wait_until,
    wait_until_within,
};
use serde_json::Value;

const STATE: &str = "/var/lib/avouch/agent";

#[track_caller]
fn assert_forwarded_login_works(ws1: &Host) {
    assert_eq!(ws1.sh_as("alice", "ssh db1 id -un").ok(), "asmith");
}

/// What the agent says of itself, whether or not it is well.
fn status(host: &Host) -> Value {
    serde_json::from_str(&host.sh("avouch agent status --json").stdout).unwrap_or_default()
}

#[track_caller]
fn wait_for_problem(host: &Host, words: &str) -> String {
    wait_for(&format!("{} has a problem with {words:?}", host.name()), || {
        status(host)["problem"].as_str().filter(|it| it.contains(words)).map(str::to_owned)
    })
}

fn renewals(gw: &Gateway, host: &Host) -> usize {
    gw.events_with(&[("kind", "renew"), ("host", host.name())]).len()
}

#[test]
fn certificates_renew_under_logins_and_none_fails() {
    let fleet = standard_with("host_certificate_lifetime = \"6s\"");
    let (Standard { gw, ws1, db1, .. }, logins) = (&fleet, fleet.keep_logging_in());

    // By the third renewal, every certificate of the start has expired.
    let start = [ws1, db1].map(|host| (host, renewals(gw, host)));
    wait_until("both hosts have renewed three times", || {
        start.iter().all(|(host, before)| renewals(gw, host) >= before + 3)
    });
    logins.assert_none_failed();
    assert!(gw.events_with(&[("kind", "alert")]).is_empty());
}

#[test]
fn a_host_that_was_off_past_expiry_recovers_alone_within_the_grace_and_says_what_to_do_after() {
    let settings = "host_certificate_lifetime = \"4s\"\nrenewal_grace = \"8s\"";
    let Standard { gw, ws1, db1, ws1_agent, db1_agent, .. } = standard_with(settings);
    let wait_past_expiry = |host: &Host, seconds: u8| {
        let expiry = format!("grep -Po '\"expires\": \"\\K[^\"]*' {STATE}/identity.json");
        let is_past = format!("(($(date +%s) > $(date -d $({expiry}) +%s) + {seconds}))");
        wait_until("the certificate is that old", || host.sh(&is_past).succeeded());
    };
    ws1_agent.daemon.stop();
    db1_agent.daemon.stop();

    wait_past_expiry(&db1, 0);
    db1_agent.start();

    wait_past_expiry(&ws1, 8);
    ws1_agent.daemon.start();
    assert!(wait_for_problem(&ws1, "past-grace").contains("--replace"));
    ws1.sh("avouch agent status").fails();

    ws1_agent.daemon.stop();
    let token = gw.admin("host invite ws1 --replace");
    ws1.sh(&format!("avouch agent enroll {token}")).ok();
    ws1_agent.start();
    ws1.sh(&format!("avouch agent enroll {token}")).ok();
    assert_forwarded_login_works(&ws1);
}

#[test]
fn a_new_ssh_host_key_is_certified_by_itself() {
    let Standard { ws1, db1, db1_agent, .. } = standard();
    db1.sh("cd /etc/ssh; rm ssh_host_ed25519_key*; ssh-keygen -qt ed25519 -N '' -f ssh_host_ed25519_key")
        .ok();
    db1_agent.restart();
    wait_until("ssh trusts the new key", || ws1.sh_as("alice", "ssh db1 true").succeeded());
}

/// Runs an agent whose wall clock is off by `offset`, such as `+4m`.
fn run_with_clock(host: &Host, offset: &str) -> Daemon {
    let daemon = host.spawn(
        "agent",
        &format!(
            "export FAKETIME={offset} FAKETIME_DONT_FAKE_MONOTONIC=1 NO_FAKE_STAT=1
            LD_PRELOAD=$(echo /usr/lib/*/faketime/libfaketimeMT.so.1) exec avouch agent run"
        ),
    );
    wait_until("the agent is in step", || status(host)["ready"] == true);
    daemon
}

#[test]
fn clocks_may_be_minutes_apart_and_past_five_the_offset_is_named() {
    let Standard { gw, ws1, db1, ws1_agent, db1_agent, .. } = standard();
    ws1_agent.daemon.stop();
    db1_agent.daemon.stop();
    let (ahead, _behind) = (run_with_clock(&ws1, "+4m"), run_with_clock(&db1, "-4m"));

    assert_forwarded_login_works(&ws1);
    assert!(status(&ws1)["problem"].is_null() && status(&db1)["problem"].is_null());
    assert!(gw.events_with(&[("kind", "alert")]).is_empty());

    // Past the certificate's half-life by the host's clock, which must not set off renewals.
    ahead.stop();
    let _far_ahead = run_with_clock(&ws1, "+20h");
    wait_for_problem(&ws1, "ahead of the gateway's");
    gw.wait_for_event(&[("kind", "alert"), ("host", "ws1")]);
    assert_forwarded_login_works(&ws1);
    assert!(renewals(&gw, &ws1) <= 1);
}

#[test]
fn a_cloned_key_raises_one_alert_and_a_restart_none() {
    let Standard { fleet, gw, ws1, ws1_agent, .. } = standard();
    let alerts = || gw.events_with(&[("kind", "alert")]);
    ws1_agent.restart();
    ws1_agent.daemon.kill();
    ws1_agent.start();
    assert_eq!(alerts(), [] as [Value; 0]);

    let clone = fleet.host("clone");
    ws1.copy_to(&clone, &format!("{STATE} /etc/ssh/ssh_host_*"));
    let copy = clone.spawn("agent", "exec avouch agent run");
    for _ in 0..2 {
        wait_for_problem(&clone, "cloned-host");
        assert_forwarded_login_works(&ws1);
        copy.stop();
        copy.start();
    }
    assert!(matches!(&alerts()[..], [alert] if alert["reason"] == "cloned-host"), "{:?}", alerts());

    copy.stop();
    clone
        .sh("rm /etc/ssh/ssh_host_*; ssh-keygen -qt ed25519 -N '' -f /etc/ssh/ssh_host_ed25519_key")
        .ok();
    clone.sh(&format!("avouch agent enroll {}", gw.admin("host invite clone"))).ok();
    Agent::run(&clone);
    assert_forwarded_login_works(&ws1);
}

#[test]
fn a_revoked_host_is_cut_off_at_once_and_no_longer_trusted() {
    let Standard { gw, ws1, db1, ws1_agent, db1_agent, .. } = standard();
    assert_forwarded_login_works(&ws1);
    assert_eq!(db1.sh_as("asmith", "ssh ws1 id -un").ok(), "alice");

    gw.admin("host revoke db1");

    db1.sh_as("asmith", "avouch ticket ws1 --service ssh").fails_with("host-revoked");
    db1.sh_as("asmith", "ssh ws1 true").fails_with("Permission denied");
    wait_for_problem(&db1, "--replace");
    ws1_agent.wait_until_in_step();
    ws1.sh_as("alice", "ssh -o BatchMode=yes db1 true").fails_with("Host key verification failed");
    ws1.sh_as("alice", "avouch ticket db1 --service ssh").fails_with("host-revoked");

    db1_agent.daemon.stop();
    db1_agent.daemon.start();
    wait_for_problem(&db1, "host-revoked");
    gw.wait_for_event(&[("kind", "refused"), ("host", "db1"), ("reason", "host-revoked")]);
}

/// A login that lasts, with a child that ignores hang-ups and has left its parents.
fn stay(from: &Host, account: &str, target: &str) -> Daemon {
    let script = quote("(trap '' HUP TERM; setsid sleep 777 &); echo inside; sleep infinity");
    let login = from.spawn_as(account, target, &format!("ssh {target} {script}"));
    login.wait_for_log("inside");
    login
}

#[test]
fn a_lock_ends_live_logins_within_five_seconds_unless_they_are_to_be_kept() {
    let Standard { gw, ws1, db1, db1_agent, .. } = standard();
    ws1.add_account("bob", 1001);
    db1.add_account("deploy", 3000);
    for command in
        ["user add bob", "user link bob bob@ws1", "rule add --from ws1 --to db1 --as deploy"]
    {
        gw.admin(command);
    }
    ws1.authorize_key("root", &db1, "asmith");
    ws1.authorize_key("root", &db1, "root");
    let hers = [("alice", "db1"), ("alice", "deploy@db1"), ("root", "asmith@db1")];
    let hers = hers.map(|(account, target)| stay(&ws1, account, target));
    let others = [stay(&ws1, "bob", "deploy@db1"), stay(&ws1, "root", "root@db1")];
    let strays = || db1.sh("pgrep -cf '^sleep 777'").ok();

    gw.admin("user lock alice --keep-logins");
    db1_agent.restart();
    assert!(hers.iter().all(Daemon::is_running));
    assert_eq!(strays(), "5");

    gw.admin("user unlock alice");
    gw.admin("user lock alice");
    wait_until_within(Duration::from_secs(5), "her logins have ended", || {
        !hers.iter().any(Daemon::is_running) && strays() == "2"
    });
    let logouts = || gw.events_with(&[("kind", "logout"), ("person", "alice")]).len();
    wait_until("each has its logout", || logouts() == hers.len());
    assert!(others.iter().all(Daemon::is_running));
}

#[test]
fn the_uplink_outlasts_blocked_udp_small_packets_loss_and_a_change_of_address() {
    let Standard { gw, ws1, db1, .. } = standard();
    let tickets = "for n in {1..25}; do avouch ticket db1 --service ssh; done";
    assert_eq!(status(&ws1)["transport"], "quic");

    gw.host.block_udp();
    assert_forwarded_login_works(&ws1);
    assert_eq!(status(&ws1)["transport"], "tcp");
    gw.host.heal();
    wait_until("ws1 is back on QUIC", || status(&ws1)["transport"] == "quic");

    for host in [&gw.host, &ws1, &db1] {
        host.sh("ip link set eth0 mtu 1280").ok();
    }
    gw.restart();
    assert_forwarded_login_works(&ws1);
    wait_until("ws1 uses QUIC", || status(&ws1)["transport"] == "quic");

    ws1.lose_packets(10);
    gw.host.lose_packets(10);
    ws1.sh_as("alice", tickets).ok();
    ws1.heal();
    gw.host.heal();

    let address = ws1.add_address();
    ws1.sh(&format!("ip address flush dev eth0; ip address add {address}/24 dev eth0")).ok();
    assert_forwarded_login_works(&ws1);
    assert!(gw.events_with(&[("kind", "alert")]).is_empty());
}

#[test]
fn a_full_disk_loses_no_key_stops_no_login_and_is_caught_up_with() {
    let Standard { gw, ws1, db1, db1_agent, .. } = standard();
    db1.add_account("pat", 3000);
    db1.set_password("pat", "right");
    gw.admin("user add pat");
    gw.admin("user link pat pat@db1");
    db1_agent.wait_until_in_step();
    db1_agent.daemon.stop();
    db1.sh(&format!(
        "cp -a {STATE} /root/state; mount -t tmpfs -o size=1m,mode=0755 small {STATE}
        cp -a /root/state/. {STATE}; cat /dev/zero >{STATE}/filler || true"
    ))
    .ok();
    db1_agent.start();
    let login = || {
        let stages = "authenticate acct_mgmt open_session close_session";
        db1.script(&format!("pamtester -I tty=tty1 login pat {stages}")).stdin("right\n").run()
    };

    assert_forwarded_login_works(&ws1);
    login().ok();
    gw.wait_for_event(&[("kind", "logout"), ("account", "pat")]);
    gw.admin("user lock pat");
    wait_for_problem(&db1, "No space left");
    login().fails();

    db1.sh(&format!("rm {STATE}/filler")).ok();
    wait_until("the agent is well", || status(&db1)["problem"].is_null());
    gw.daemon.stop();
    db1_agent.daemon.stop();
    db1_agent.daemon.start();
    wait_until("the agent answers", || {
        db1.sh("avouch agent status --json | grep -q host").succeeded()
    });
    login().fails();
    gw.start();
    db1_agent.wait_until_in_step();
    assert_forwarded_login_works(&ws1);
    assert_eq!(gw.events_with(&[("kind", "login"), ("account", "pat")]).len(), 1);
}

#[test]
fn the_trail_of_a_login_leads_back_through_the_bastion() {
    let Standard { fleet, gw, ws1, .. } = standard();
    let bastion = fleet.host("bastion");
    bastion.add_account("al", 3000);
    bastion.start_sshd();
    let agent = gw.enroll(&bastion);
    gw.admin("user link alice al@bastion");
    agent.wait_until_in_step();
    wait_until("ws1 knows the way", || {
        ws1.sh_as("alice", "ssh -G bastion").ok().contains("user al\n")
    });

    // The second leaves its parents, as a shell under tmux has.
    for hop in ["ssh db1 id -un", "setsid --fork ssh db1 id -un | cat"] {
        assert_eq!(ws1.sh_as("alice", &format!("ssh bastion {}", quote(hop))).ok(), "asmith");
        let login = gw.wait_for_event(&[("kind", "login"), ("host", "db1")]);
        let trail = gw.admin(&format!("audit trail {}", login["id"]));
        let places = ["alice@ws1", "al@bastion", "asmith@db1"].map(|place| trail.find(place));
        assert!(places[0].is_some() && places.is_sorted(), "{trail}");
    }
}

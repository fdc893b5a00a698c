//! Hosts that crowd in, stall, die or lose our module, and a gateway with no room left.

use avouch_tests::{Fleet, Gateway, Standard, standard, wait_until};

#[test]
fn four_hundred_hosts_behind_one_address_all_enrol_and_a_busy_gateway_says_so() {
    let fleet = Fleet::new();
    let (gw, nat) = (fleet.gateway("gw"), fleet.host("nat"));
    let token = gw.admin("host invite 'web*' --uses 401");
    let enroll = format!("avouch --dir web$n agent enroll {token} --name web$n");
    let fill = "import select, socket, time
held = [socket.create_connection(('gw', 7443)) for _ in range(129)]
select.select(held, [], []) # One is turned away once the others have their places.
print('holding', flush=True); time.sleep(60)";
    nat.write("fill.py", fill);
    let late = nat.sh(&format!("python3 fill.py | (read -r; n=0; {enroll}; pkill -f fill.py)"));
    assert!(late.stderr.contains("gateway is busy") && late.stdout.contains("Enrolled"), "{late}");

    let all = nat.spawn(
        "roll-out",
        &format!("for n in {{1..400}}; do {enroll} & done; wait; echo all done"),
    );
    // Each wait of the harness is short, and this takes as long as 400 processes do.
    for step in 1..=8 {
        wait_until("more have enrolled", || {
            all.log().matches("Enrolled as").count() >= 50 * step || all.log().contains("all done")
        });
    }
    assert_eq!(gw.admin("host list --json").lines().count(), 401, "{}", all.log());
}

#[test]
fn an_agent_that_falls_silent_shows_as_gone_until_it_speaks_again() {
    let fleet = standard();
    let is_connected = || fleet.gw.admin("host show db1 --json").contains("\"connected\":true");
    fleet.db1_agent.daemon.signal("STOP");
    // The harness waits 30 s at most.
    wait_until("db1 shows as gone", || !is_connected());
    fleet.db1_agent.daemon.signal("CONT");
    wait_until("db1 is back", is_connected);
}

#[test]
fn a_process_that_a_fuse_mount_holds_in_exec_stalls_no_login_and_no_lock() {
    let fleet = standard();
    let Standard { gw, ws1, db1, .. } = &fleet;
    db1.add_account("mallory", 3000);
    db1.write("fuse.py", include_str!("../programs/fuse_server.py"));
    let fuse = db1.spawn("fuse", "mknod /dev/fuse c 10 229; exec python3 fuse.py");
    fuse.wait_until_ready("mountpoint /mnt");
    let session = ws1.spawn_as("alice", "ssh", "exec ssh db1 'echo in; sleep 600'");
    session.wait_for_log("in");

    let stall = "import os
if os.fork() == 0:
    os.system('while sleep 0.2; do avouch ticket ws1 --service x; echo asked; done')
os.open('/mnt/file', os.O_RDONLY); os.execv('/bin/true', ['true'])";
    db1.write("/tmp/stall.py", stall);
    let mallory = db1.spawn_as("mallory", "stall", "exec python3 /tmp/stall.py");
    fuse.wait_for_log("holding a close");
    let asked = mallory.log().matches("asked").count();
    wait_until("her child asks again", || mallory.log().matches("asked").count() > asked + 1);
    fleet.assert_login_works();
    gw.admin("user lock alice --wait");
    session.wait();
    fuse.kill();
}

#[test]
fn a_module_that_cannot_load_lets_no_ticket_in_whichever_way_sshd_trusts_it() {
    let taken = "AuthorizedKeysCommand /bin/true\nAuthorizedKeysCommandUser root\n";
    for site in ["", taken] {
        let fleet = standard();
        let Standard { gw, ws1, db1, db1_agent, .. } = &fleet;
        db1.write("/etc/ssh/sshd_config.d/site.conf", site);
        db1.sh("avouch agent install").ok();
        db1_agent.wait_until_in_step();
        fleet.assert_login_works();

        db1.sh("m=$(echo /usr/lib/*/security/pam_avouch.so); rm $m; echo damaged >$m").ok();
        let alert = gw.wait_for_event(&[("kind", "alert"), ("reason", "wiring")]);
        assert!(alert["message"].as_str().unwrap().contains("cannot be loaded"), "{alert}");
        ws1.sh_as("alice", "ssh -o BatchMode=yes db1 true").fails_with("Permission denied");
        ws1.authorize_key("alice", db1, "asmith");
        fleet.assert_login_works();
    }
}

#[test]
fn an_sshd_that_root_may_not_trace_takes_tickets_only_while_the_module_loads() {
    let fleet = standard();
    let Standard { ws1, db1, db1_agent, .. } = &fleet;
    db1.stop_sshd();
    db1.sh("setpriv --bounding-set -sys_ptrace /usr/sbin/sshd").ok();
    let ssh = || ws1.sh_as("alice", "ssh -o BatchMode=yes db1 true");
    wait_until("a ticket gets in", || ssh().succeeded());
    db1_agent.wait_until_in_step();
    db1.sh("m=$(echo /usr/lib/*/security/pam_avouch.so); rm $m; echo damaged >$m").ok();
    ssh().fails_with("Permission denied");
}

#[test]
fn on_a_full_disk_people_are_locked_and_hosts_revoked_and_restarted_agents_hear_of_it() {
    const STATE: &str = "/var/lib/avouch/gateway";
    let fleet = standard();
    let Standard { gw, ws1, db1, db1_agent, .. } = &fleet;
    ws1.authorize_key("alice", db1, "asmith");
    gw.admin("user add bob");
    gw.daemon.stop();
    let small = format!(
        "cp -a {STATE} state; mount -t tmpfs -o size=16m,mode=0700 small {STATE}; cp -a state/. {STATE}"
    );
    gw.host.sh(&small).ok();
    let gw = Gateway::run(&gw.host);
    let fill = || gw.host.sh(&format!("cat /dev/zero >>{STATE}/filler")).fails_with("No space");
    fill();
    wait_until("tickets are refused", || {
        !ws1.sh_as("alice", "avouch ticket db1 --service ssh").succeeded()
    });
    db1_agent.daemon.stop();
    db1_agent.daemon.start();

    gw.try_admin("user add carol").fails_with("disk is full");
    gw.admin("user lock alice --wait");
    db1.sh("pamtester login asmith acct_mgmt").fails_with("locked out");
    fill();
    gw.admin("host revoke ws1");
    gw.daemon.stop();
    fill();
    gw.admin("user retire bob");

    gw.host.sh(&format!("rm {STATE}/filler")).ok();
    gw.start();
    gw.admin("user add carol");
    gw.admin("audit verify");
}

#[test]
fn doctor_says_that_a_host_with_a_wrong_clock_gets_no_logins() {
    let fleet = standard();
    let Standard { ws1, db1, db1_agent, .. } = &fleet;
    db1_agent.daemon.stop();
    let ahead = "DONT_FAKE_MONOTONIC=1 exec faketime -f +20m";
    db1.sh("pkill -x sshd; while pgrep -x sshd; do sleep 0.1; done").ok();
    let sshd = db1.spawn("sshd", &format!("{ahead} /usr/sbin/sshd -D"));
    let agent = db1.spawn("agent", &format!("{ahead} avouch agent run"));
    sshd.wait_until_ready("ss -ltn | grep -q ':22 '");
    agent.wait_for_log("connected");

    let there = db1.sh(&format!("{ahead} avouch doctor")).stdout;
    assert!(there.contains("so it gets no logins"), "{there}");
    let here = ws1.sh_as("alice", "avouch doctor db1").stdout;
    assert!(here.contains("the clock of db1 is 20 minutes off"), "{here}");
}

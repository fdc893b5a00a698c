//! Test hosts behave like real ones before Avouch is involved. Look here first when all else fails.

use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use avouch_tests::{Fleet, Host, quote, wait_until};

fn client_and_server() -> (Host, Host) {
    let fleet = Fleet::new();
    let (ws1, db1) = (fleet.host("ws1"), fleet.host("db1"));
    ws1.add_account("alice", 1000);
    db1.add_account("asmith", 2000);
    db1.start_sshd();
    ws1.trust_host_key(&db1);
    (ws1, db1)
}

#[test]
fn ssh_by_key_works_once_the_key_is_authorized() {
    let (ws1, db1) = client_and_server();
    ws1.sh_as("alice", "ssh asmith@db1 true").fails_with("Permission denied");

    ws1.authorize_key("alice", &db1, "asmith");
    db1.restart_sshd();

    let whoami = "ssh asmith@db1 'hostname; id -un; cat /proc/self/loginuid'";
    assert_eq!(ws1.sh_as("alice", whoami).ok(), "db1\nasmith\n2000");
    assert_eq!(ws1.sh_as("alice", "ssh -tt asmith@db1 tty").ok(), "/dev/pts/0");
}

#[test]
fn an_sshd_that_is_reading_its_settings_again_can_be_stopped() {
    let (_, db1) = client_and_server();
    // It has closed its port and removed its PID file, and reads the pipe until the writer ends.
    db1.sh("mkfifo /etc/ssh/sshd_config.d/slow.conf; kill -HUP $(cat /run/sshd.pid)").ok();
    let slow = "cd /etc/ssh/sshd_config.d; exec 3>slow.conf; rm slow.conf; echo reading; sleep 1";
    db1.spawn("writer", slow).wait_for_log("reading");

    db1.stop_sshd();
    assert_eq!(db1.syslog().matches("Received SIGHUP").count(), 1);
    db1.sh("pgrep -x sshd").fails();
}

#[test]
fn ssh_by_password_is_checked_by_pam_and_logged_with_its_source() {
    let (ws1, db1) = client_and_server();
    db1.set_password("asmith", "right");
    let source = ws1.add_address();
    let ssh = format!("ssh -b {source} -o NumberOfPasswordPrompts=1 asmith@db1 id -un");

    assert_eq!(ws1.sh_as("alice", &format!("sshpass -p right {ssh}")).ok(), "asmith");
    ws1.sh_as("alice", &format!("sshpass -p wrong {ssh}")).fails_with("Permission denied");

    wait_until("PAM logs the source", || db1.syslog().contains(&format!("rhost={source}")));
}

#[test]
fn su_and_sudo_change_the_uid_and_keep_the_login_uid() {
    let host = Fleet::new().host("ws1");
    host.add_account("alice", 1000);
    host.add_account("bob", 1001);
    host.set_password("bob", "right");
    host.write("/etc/sudoers.d/alice", "alice ALL=(bob) NOPASSWD: ALL\n");
    let whoami = quote("id -u; cat /proc/self/loginuid");

    let su = host.script(&format!("su bob -c {whoami}")).account("alice").stdin("right\n");
    assert_eq!(su.run().ok(), "1001\n1000");
    assert_eq!(host.sh_as("alice", &format!("sudo -u bob sh -c {whoami}")).ok(), "1001\n1000");
}

#[test]
fn accounts_may_have_odd_names() {
    let host = Fleet::new().host("ws1");
    let names = ["Ann.Lee@corp", r"CORP\bob", "zoë", "o'neil jr"];
    thread::scope(|scope| {
        for (name, uid) in names.into_iter().zip(3000..) {
            let host = &host;
            scope.spawn(move || host.add_account(name, uid));
        }
    });

    for name in names {
        host.set_password(name, "right");
        assert_eq!(host.sh_as(name, "id -un; pwd").ok(), format!("{name}\n/home/{name}"));
        let check = format!("pamtester login {} authenticate", quote(name));
        host.script(&check).stdin("right\n").run().ok();
    }
}

#[test]
fn a_host_that_is_cut_off_is_silent_until_healed() {
    let (ws1, db1) = client_and_server();
    ws1.authorize_key("alice", &db1, "asmith");

    ws1.cut_off_from(&db1);
    ws1.sh_as("alice", "ssh -o ConnectTimeout=1 asmith@db1 true").fails_with("timed out");

    ws1.heal();
    db1.heal();
    db1.block_udp();
    db1.lose_packets(0);
    ws1.sh_as("alice", "ssh asmith@db1 true").ok();
}

#[test]
fn a_daemon_can_be_paused_stopped_and_started_again() {
    let host = Fleet::new().host("ws1");
    let daemon = host.spawn("sleeper", "cat /proc/self/loginuid; sleep infinity");
    daemon.wait_for_log(&u32::MAX.to_string());

    daemon.signal("STOP");
    daemon.signal("CONT");
    assert_eq!(daemon.stop(), 128 + 15);

    daemon.start();
    assert!(daemon.is_running());
    daemon.kill();
    assert!(!daemon.is_running());
}

#[test]
#[should_panic(expected = "still running")]
fn a_script_that_hangs_fails_the_test() {
    let host = Fleet::new().host("ws1");
    host.script("sleep infinity").deadline(Duration::from_millis(100)).run().fails();
}

#[test]
fn a_fleet_leaves_nothing_behind() {
    let host = Fleet::new().host("ws1");
    let marker = format!("/etc/avouch-marker-{}", std::process::id());
    host.write(&marker, "");
    host.spawn("follower", &format!("tail -f {marker}"));
    let is_followed = || {
        let processes = fs::read_dir("/proc").unwrap().flatten();
        let mut commands =
            processes.flat_map(|each| fs::read_to_string(each.path().join("cmdline")));
        commands.any(|command| command.contains(&marker))
    };
    assert!(is_followed());

    drop(host);

    wait_until("the host's processes are gone", || !is_followed());
    assert!(!Path::new(&marker).exists());
}

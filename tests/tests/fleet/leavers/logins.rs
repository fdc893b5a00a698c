use avouch_tests::{Host, Standard, standard, wait_for, wait_until};

use super::{log_in, row, said, sleeps, wait_for_end};

const SHARED: &str = "ssh -o BatchMode=yes -o ControlPath=~/master";

/// A third host, on which alice is `a2`.
fn with_db2() -> (Standard, Host) {
    let fleet = standard();
    let db2 = fleet.fleet.host("db2");
    db2.add_account("a2", 3000);
    db2.start_sshd();
    fleet.gw.enroll(&db2);
    fleet.gw.admin("user link alice a2@db2");
    wait_until("two hops work", || fleet.ws1.sh_as("alice", "ssh db1 ssh db2 true").succeeded());
    (fleet, db2)
}

#[test]
fn revoking_a_stolen_laptop_ends_its_logins_and_those_made_from_them() {
    let (Standard { gw, ws1, db1, .. }, db2) = with_db2();
    let retry = "while sleep 0.3; do ssh -o BatchMode=yes db2 true; echo $? >~/status; done";
    db1.write("/tmp/retry", retry);
    ws1.sh_as("alice", "ssh db1 'tmux new -d bash /tmp/retry'").ok();
    wait_until("it gets tickets", || db1.sh("grep -x 0 /home/asmith/status").succeeded());
    let master = log_in((&ws1, "alice"), &format!("{SHARED} -M db1"), (&db1, 601));
    log_in((&ws1, "alice"), &format!("{SHARED} db1 ssh db2"), (&db2, 602));
    log_in((&db1, "asmith"), "ssh db2", (&db2, 603));

    assert!(said(&gw, "host revoke ws1 --dry-run").contains("live logins would end"));
    assert!(master.is_running());
    assert!(said(&gw, "host revoke ws1 --reason stolen").contains("live logins will end"));
    master.wait();
    wait_for_end(&db1, 601);
    wait_for_end(&db2, 602);
    ws1.sh_as("alice", &format!("{SHARED} db1 true")).fails();
    gw.wait_for_event(&[("kind", "logout"), ("host", "db2"), ("reason", "host-revoked")]);
    gw.wait_for_event(&[("kind", "refused"), ("port", "db1:uid:2000"), ("reason", "login-ended")]);
    assert!(sleeps(&db2, 603));
}

#[test]
fn a_login_ends_with_its_last_rule_or_link_and_not_with_an_outage() {
    let Standard { gw, ws1, db1, db1_agent, .. } = standard();
    let own = log_in((&ws1, "alice"), "ssh db1", (&db1, 601));
    gw.admin("rule add --from ws1 --to db1 --as root --for 8s --reason 'ticket 7'");
    let root = log_in((&ws1, "alice"), &format!("{SHARED} -M root@db1"), (&db1, 602));
    root.wait();
    ws1.sh_as("alice", &format!("{SHARED} root@db1 true")).fails();
    gw.wait_for_event(&[("kind", "logout"), ("account", "root"), ("reason", "no-rule")]);
    gw.wait_for_event(&[("action", "rule add"), ("reason", "ticket 7")]);

    gw.admin("host label db1 env=prod");
    gw.admin("rule add --from ws1 --to env=prod");
    assert!(!said(&gw, "rule remove 1").contains("will end"));
    gw.daemon.kill();
    db1_agent.daemon.stop();
    db1_agent.daemon.start();
    gw.start();
    db1_agent.wait_until_in_step();
    assert!(said(&gw, "host label db1 env=test --dry-run").contains("1 live login would end"));
    assert!(own.is_running());

    // A host that is away ends the login when it is back.
    db1_agent.daemon.stop();
    assert!(said(&gw, "user unlink alice asmith@db1").contains("1 live login will end"));
    assert!(own.is_running());
    db1_agent.start();
    own.wait();
    wait_for_end(&db1, 601);
}

#[test]
fn a_login_that_was_kept_or_came_by_key_can_be_ended_by_its_id() {
    let Standard { gw, ws1, db1, db1_agent, .. } = standard();
    ws1.authorize_key("root", &db1, "asmith");
    let by_key =
        |seconds| log_in((&ws1, "root"), "ssh -i ~/.ssh/id_ed25519 asmith@db1", (&db1, seconds));
    let logins = [log_in((&ws1, "alice"), "ssh db1", (&db1, 601)), by_key(602), by_key(603)];
    assert!(said(&gw, "rule remove 1 --keep-logins").contains("1 live login kept"));
    gw.admin("user add bob");
    db1_agent.wait_until_in_step();
    let ids = wait_for("three logins are listed", || {
        let rows = gw.try_admin("--json user logins alice").json_lines();
        let ids: Vec<_> = rows.iter().rev().filter_map(|it| it["id"].as_u64()).collect();
        (ids.len() == 3).then_some(ids)
    });
    for (at, id) in ids.iter().enumerate() {
        assert!(logins[at..].iter().all(|login| login.is_running()));
        gw.admin(&format!("user end-login {id} --reason 'left open'"));
        logins[at].wait();
        let cause = id.to_string();
        gw.wait_for_event(&[("kind", "logout"), ("cause", &cause), ("reason", "ended-by-officer")]);
    }
    gw.try_admin(&format!("user end-login {}", ids[0])).fails_with("no live login");
    assert_eq!(row(&gw, "audit list --actor root -n 1")["reason"], "left open");
}

//! Writing to the database, with real agents and PostgreSQL.

use avouch_tests::{Standard, cluster, standard, wait_until};

use super::STATE;

#[test]
fn on_postgresql_a_row_that_is_put_back_is_undone_or_halts_the_fleet_until_it_is_resealed() {
    let (fleet, gw2, pg1) = cluster("");
    let (gw, sql) = (&fleet.gw, |text: &str| {
        pg1.sh(&format!("runuser -u postgres -- psql -d avouch -c \"{text}\"")).ok()
    });
    sql("CREATE TABLE old AS SELECT * FROM log WHERE key = 'person alice'");
    let put_back =
        || sql("UPDATE log SET body = (SELECT body FROM old LIMIT 1) WHERE key = 'person alice'");
    let alerts = || gw.admin("audit export").matches("person alice").count();
    let is_refused = || !fleet.ws1.sh_as("alice", "avouch ticket db1").succeeded();
    gw.admin("user lock alice");
    put_back();
    wait_until("an alert names the row", || alerts() == 1);
    assert!(is_refused());

    gw.daemon.stop();
    gw2.daemon.stop();
    put_back();
    gw.start();
    gw2.start();
    assert!(alerts() == 2 && is_refused());
    gw2.host.sh("curl -sk https://localhost:8443/readyz | grep 'takes no writes'").ok();
    assert!(gw2.admin("gateway reseal --dry-run").contains("person alice"));
    gw2.admin("gateway reseal");
    assert!(gw.admin("user show alice").contains("locked"));
    gw.admin("user unlock alice; avouch audit verify");
    fleet.ws1_agent.wait_until_in_step();
    fleet.db1_agent.wait_until_in_step();
    fleet.assert_login_works();
}

#[test]
fn an_agent_that_has_seen_a_lock_halts_a_gateway_whose_whole_folder_was_put_back() {
    let fleet = standard();
    let Standard { gw, db1, db1_agent, ws1_agent, .. } = &fleet;
    gw.daemon.stop();
    gw.host.sh(&format!("cp -a {STATE} old")).ok();
    gw.start();
    gw.admin("user lock alice --wait");
    ws1_agent.daemon.stop();
    db1_agent.wait_until_in_step();
    db1_agent.daemon.stop();
    gw.daemon.stop();
    gw.host.sh(&format!("rm -r {STATE}; mv old {STATE}")).ok();
    gw.start();
    db1_agent.daemon.start();
    gw.wait_for_event(&[("kind", "alert"), ("reason", "store-rolled-back")]);
    db1.sh("pamtester sshd asmith acct_mgmt").fails();
    gw.wait_for_event(&[("kind", "alert"), ("reason", "store-recovered")]);
    gw.host.sh("avouch doctor | grep 'FAULT.*is halted'").ok();
    db1.sh("avouch doctor | grep 'it is halted'").ok();
    gw.admin("gateway reseal --force");
    assert!(gw.admin("user show alice").contains("locked"));
    db1_agent.wait_until_in_step();
    db1.sh("pamtester sshd asmith acct_mgmt").fails();
}

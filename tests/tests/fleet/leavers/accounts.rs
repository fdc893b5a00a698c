use avouch_tests::{Host, Output, Standard, standard, wait_until};

use super::{row, said};

fn by_key(ws1: &Host) -> Output {
    ws1.sh("ssh -o BatchMode=yes -i ~/.ssh/id_ed25519 asmith@db1 id -un")
}

fn with_key() -> Standard {
    let fleet = standard();
    fleet.ws1.authorize_key("root", &fleet.db1, "asmith");
    by_key(&fleet.ws1).ok();
    fleet
}

#[test]
fn a_retired_persons_account_stays_shut_without_its_link_until_it_is_released() {
    let Standard { gw, ws1, db1, db1_agent, .. } = with_key();
    db1.set_password("asmith", "her own password");
    gw.admin("user retire alice --wait");
    assert!(said(&gw, "user unlink alice asmith@db1").contains("stays shut"));
    db1_agent.wait_until_in_step();
    by_key(&ws1).fails_with("locked out");
    let by_password = db1.script("pamtester login asmith authenticate acct_mgmt");
    by_password.stdin("her own password\n").run().fails_with("locked out");
    gw.wait_for_event(&[("kind", "refused"), ("person", "alice"), ("account", "asmith")]);

    gw.daemon.stop();
    db1_agent.daemon.kill();
    by_key(&ws1).fails_with("locked out");
    gw.start();
    db1_agent.start();
    gw.try_admin("user unlock alice").fails_with("retired for good");
    gw.admin("user release asmith@db1");
    wait_until("the key works again", || by_key(&ws1).succeeded());
}

#[test]
fn a_lock_shuts_an_account_that_apply_took_away_until_an_unlock_or_a_release() {
    let Standard { gw, ws1, .. } = with_key();
    gw.host.script("avouch apply -").stdin("[people.bob]\n").run().ok();
    by_key(&ws1).ok();
    for opening in ["user unlock alice", "user link bob asmith@db1; avouch user release asmith@db1"]
    {
        gw.admin("user lock alice --wait");
        by_key(&ws1).fails_with("locked out");
        gw.admin(opening);
        wait_until("the key works again", || by_key(&ws1).succeeded());
    }
}

#[test]
fn a_newcomer_with_a_leavers_account_name_and_a_new_uid_is_let_in_and_so_is_root() {
    let Standard { gw, ws1, db1, .. } = with_key();
    ws1.authorize_key("root", &db1, "root");
    gw.admin("user link alice root@db1");
    gw.admin("user retire alice --wait");
    assert_eq!(ws1.sh("ssh -i ~/.ssh/id_ed25519 root@db1 id -un").ok(), "root");

    db1.sh("userdel asmith; rm -r /home/asmith; groupdel asmith || true").ok();
    db1.add_account("asmith", 2001);
    ws1.authorize_key("root", &db1, "asmith");
    assert_eq!(by_key(&ws1).ok(), "asmith");
    wait_until("the report says so", || {
        row(&gw, "user show alice")["not_reached"].to_string().contains("was 2000 and is now 2001")
    });
}

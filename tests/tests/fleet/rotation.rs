//! Replacing the fleet's authorities.

use avouch_tests::{Gateway, Standard, cluster, standard_with, wait_until};
use serde_json::{Value, json};

fn status(gw: &Gateway) -> Value {
    gw.try_admin("pki status --json").json_lines().remove(0)
}

#[track_caller]
fn wait_for_generation(gw: &Gateway, generation: u8) {
    wait_until("the rotation is over", || {
        let status = status(gw);
        status["generation"] == generation && status["stage"].is_null()
    });
}

#[test]
fn every_authority_and_an_offline_root_are_replaced_under_logins_and_none_fails() {
    let (fleet, gw2, _) = cluster("rotation_overlap = '3s'\ngateway_certificate_lifetime = '4s'");
    let (gw, slow) = (&fleet.gw, fleet.gw.enroll(&fleet.fleet.host("slow")));
    let trusted = || fleet.db1.read("/var/lib/avouch/agent/ssh/user_authorities");
    let (first, first_trusted, logins) = (status(gw), trusted(), fleet.keep_logging_in());

    slow.daemon.stop();
    gw.admin("pki rotate");
    wait_until("one host holds it up", || status(&gw2)["waiting_for"] == json!(["slow"]));
    gw2.try_admin("pki rotate").fails_with("under way");
    slow.start();
    wait_for_generation(gw, 2);
    assert_eq!(status(gw)["root"], first["root"]);

    gw.admin("pki offline root.key");
    gw.try_admin("pki rotate --root").fails_with("--root-key");
    gw.admin("pki rotate --root --root-key root.key --new-root-key next.key");
    wait_for_generation(gw, 3);
    logins.wait_for_more();
    logins.assert_none_failed();

    let last = status(&gw2);
    assert!(last["root"] != first["root"] && last["root_key"] == "offline");
    let old_key = first_trusted.lines().find(|line| line.starts_with("ecdsa-")).unwrap();
    assert!(!trusted().contains(old_key));
    gw.try_admin("pki rotate --root-key root.key").fails_with("not the key");
    gw.admin("audit verify");
}

#[test]
fn a_host_that_was_off_through_a_rotation_of_the_root_recovers_alone() {
    let fleet = standard_with("rotation_overlap = '1s'");
    let Standard { gw, db1_agent, .. } = &fleet;
    let (late, token) = (fleet.fleet.host("late"), gw.admin("host invite late"));
    db1_agent.daemon.stop();
    gw.admin("pki rotate --root");
    for _ in 0..2 {
        wait_until("db1 holds it up", || status(gw)["waiting_for"] == json!(["db1"]));
        gw.admin("pki advance");
    }
    wait_for_generation(gw, 2);

    db1_agent.start();
    wait_until("logins work", || fleet.ws1.sh_as("alice", "ssh db1 true").succeeded());
    late.sh(&format!("avouch agent enroll {token}")).ok();
}

//! A guarded host, and a gateway that has been taken over.

use avouch_tests::{Standard, standard, standard_with, wait_until};

use super::{
    STATE,
    thief::{AS_TICKET, Thief},
};

fn guard(fleet: &Standard, accounts: &str) {
    let line = fleet.ws1.sh("avouch agent guard-line").ok();
    fleet.db1.write(
        "/etc/avouch/agent.toml",
        format!("[services.web]\n[guard]\n{line}\naccounts = [{accounts}]"),
    );
    fleet.db1_agent.restart();
    fleet.db1_agent.wait_until_in_step();
}

const ALICE: &str = "{ from = 'alice@ws1', to = 'asmith' }";

#[test]
fn a_gateway_that_holds_the_real_keys_and_lies_makes_no_login_on_a_guarded_host() {
    let fleet = standard();
    let Standard { gw, ws1, db1, db1_agent, .. } = &fleet;
    let thief =
        Thief::open(&gw.host, &format!("{STATE}/store.sqlite"), &format!("{STATE}/master.key"))
            .unwrap();
    // Each lie rests on a real assertion of alice's, for a ticket that ssh did not use.
    let lie = |options: &str| {
        ws1.sh_as(
            "alice",
            "ssh -o PubkeyAcceptedAlgorithms=rsa-sha2-512 -o BatchMode=yes db1 true",
        )
        .fails();
        thief.enters(
            "asmith",
            gw.wait_for_event(&[("kind", "vouch")])["id"].as_u64().unwrap(),
            options,
        )
    };
    assert!(lie(AS_TICKET));
    assert!(!lie(&format!("{AS_TICKET} -O force-command=true")));

    guard(&fleet, ALICE);
    fleet.assert_login_works();
    assert!(!lie(AS_TICKET) && !lie(""));
    assert!(db1_agent.daemon.log().contains("another connection's key"));
    gw.wait_for_event(&[("kind", "alert"), ("reason", "guarded"), ("host", "db1")]);
    // As a sign-in's does, this certificate has no assertion behind it.
    assert!(!thief.enters("asmith", 1, AS_TICKET));
    db1_agent.daemon.stop();
    assert!(!thief.enters("root", 1, "-O extension:emergency@avouch.invalid"));
    db1_agent.start();

    db1.sh("avouch agent install --sudo --passwords").ok();
    db1.set_password("root", "rescue");
    ws1.add_account("mallory", 1001);
    gw.admin("user add mallory; avouch user link mallory mallory@ws1; avouch rule add --from '*' --to db1 --as root");
    gw.admin(
        "rule add --from '*' --to db1 --sudo; avouch rule add --from '*' --to db1 --service web",
    );
    gw.admin("group add all; avouch group join all mallory; avouch group link all db1 --create");
    wait_until("db1 has told of root's password", || {
        gw.try_admin("password enable db1 --emergency root").succeeded()
    });
    gw.admin("emergency issue mine.pub --to db1 --as root --user mallory >mine-cert.pub");
    let password = gw.admin("password reset alice");
    fleet.ws1_agent.wait_until_in_step();
    db1_agent.wait_until_in_step();
    for account in ["alice", "mallory"] {
        ws1.sh_as(account, "ssh -o BatchMode=yes root@db1 true").fails();
    }
    ws1.sh_as("alice", "ssh db1 sudo -n id").fails_with("password is required");
    db1.sh("id mallory").fails();
    let ticket = ws1.sh_as("alice", "avouch ticket db1 --service web").ok();
    db1.script("avouch redeem --service web").stdin(ticket).run().fails_with("guarded");
    db1.script("pamtester login asmith authenticate").stdin(format!("{password}\n")).run().fails();
    assert!(gw.admin("explain alice@ws1 db1").contains("has a guard"));
    drop(thief);
    gw.daemon.stop();
    gw.host.sh("ssh -i mine -o BatchMode=yes root@db1 true").fails();
}

#[test]
fn a_guard_outlasts_renewals_gives_sudo_only_by_its_line_and_leaves_keys_alone() {
    let fleet = standard_with("rotation_overlap = '1s'");
    let Standard { gw, ws1, db1, .. } = &fleet;
    db1.sh("avouch agent install --sudo").ok();
    gw.admin("rule add --from ws1 --to db1 --sudo");
    guard(&fleet, &ALICE.replace(" }", ", sudo = true }"));
    gw.admin("pki rotate --root");
    wait_until("every host has renewed", || {
        gw.try_admin("pki status --json").json_lines()[0]["stage"].is_null()
    });
    assert_eq!(ws1.sh_as("alice", "ssh db1 sudo -n id -un").ok(), "root");

    ws1.authorize_key("alice", db1, "asmith");
    guard(&fleet, "");
    fleet.assert_login_works();
    gw.wait_for_event(&[("kind", "login"), ("method", "key")]);
}

#[test]
fn a_guarded_host_whose_sshd_would_trust_the_authority_unasked_takes_no_ticket() {
    let fleet = standard();
    let Standard { ws1, db1, .. } = &fleet;
    db1.write(
        "/etc/ssh/sshd_config.d/site.conf",
        "AuthorizedKeysCommand /bin/true\nAuthorizedKeysCommandUser root\n",
    );
    db1.sh("avouch agent install").ok();
    db1.write("/etc/avouch/agent.toml", "[guard]");
    fleet.db1_agent.daemon.stop();
    fleet.db1_agent.daemon.start();
    wait_until("the agent says why", || db1.sh("avouch doctor").stdout.contains("a guarded host"));
    db1.sh("grep -r ecdsa /var/lib/avouch/agent/ssh/user_authorities").fails();
    ws1.sh_as("alice", "ssh -o BatchMode=yes db1 true").fails();
}

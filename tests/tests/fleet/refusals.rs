//! What is refused, and the reason that the audit gives. Each refusal stands beside the route that
//! is allowed, so that none passes because nothing works.

use avouch_tests::{Host, Output, Standard, quote, standard, wait_until};

fn socket_client(action: &str) -> String {
    format!("exec python3 -c {} {action}", quote(include_str!("programs/socket_client.py")))
}

#[track_caller]
fn assert_denied(ssh: Output) {
    ssh.fails_with("Permission denied");
}

#[test]
fn ssh_without_a_link_or_a_rule_is_declined() {
    let Standard { gw, ws1, db1, ws1_agent, .. } = standard();
    ws1.add_account("bob", 1001);
    db1.add_account("bob", 2001);
    let is_declined = |reason| {
        assert_denied(ws1.sh_as("bob", "ssh db1 true"));
        gw.wait_for_event(&[("kind", "declined"), ("origin", "bob@ws1"), ("reason", reason)]);
    };

    wait_until("ssh knows of bob", || ws1.read("/etc/ssh/ssh_config").contains("bob"));
    is_declined("no-link");
    gw.admin("user add bob");
    gw.admin("user link bob bob@ws1");
    is_declined("no-target-link");
    gw.admin("user link bob bob@db1");
    assert_eq!(ws1.sh_as("bob", "ssh db1 id -un").ok(), "bob");

    for account in ["root", "asmith"] {
        assert_denied(ws1.sh_as("bob", &format!("ssh {account}@db1 true")));
        gw.wait_for_event(&[("person", "bob"), ("account", account), ("reason", "wrong-account")]);
    }
    gw.admin("rule add --from ws1 --to db1 --user bob --as root");
    assert_eq!(ws1.sh_as("bob", "ssh root@db1 id -un").ok(), "root");

    assert_denied(ws1.sh_as("bob", "ssh -o IdentitiesOnly=yes db1 true"));
    gw.wait_for_event(&[("kind", "declined"), ("person", "bob"), ("reason", "not-used")]);

    for rule in gw.try_admin("rule list --json").json_lines() {
        gw.admin(&format!("rule remove {}", rule["id"]));
    }
    ws1_agent.wait_until_in_step();
    is_declined("no-rule");
}

#[test]
fn a_locked_person_a_switched_user_and_a_changed_uid_are_refused() {
    let Standard { gw, ws1, db1, ws1_agent, db1_agent, .. } = standard();
    let ssh = "ssh asmith@db1 true";
    let gets_in = || {
        ws1_agent.wait_until_in_step();
        db1_agent.wait_until_in_step();
        ws1.sh_as("alice", ssh).ok();
    };
    gets_in();

    gw.admin("user lock alice");
    assert_denied(ws1.sh_as("alice", ssh));
    gw.wait_for_event(&[("kind", "refused"), ("origin", "alice@ws1"), ("reason", "locked")]);
    gw.admin("user unlock alice");
    gets_in();

    let switched = format!("sudo -u alice {ssh}");
    assert_denied(ws1.sh(&switched));
    gw.wait_for_event(&[("reason", "switched-user"), ("uid", "1000"), ("login_uid", "0")]);
    gw.admin("rule add --from ws1 --to db1 --allow-switched");
    ws1.sh(&switched).ok();

    for (host, account, field) in [(&ws1, "alice", "origin"), (&db1, "asmith", "account")] {
        host.sh(&format!("sed -i '/^{account}:/s/:[0-9]*:/:4242:/' /etc/passwd")).ok();
        host.sh(&format!("chown -R {account} /home/{account}")).ok();
        assert_denied(ws1.sh_as("alice", ssh));
        let address = format!("{account}@{}", host.name());
        let who = if field == "origin" { &address } else { account };
        gw.wait_for_event(&[("kind", "refused"), (field, who), ("reason", "uid-changed")]);

        gw.admin(&format!("user link alice {address}"));
        gets_in();
    }
}

#[test]
fn a_socket_that_sshd_forwards_earns_no_ticket() {
    let Standard { gw, ws1, .. } = standard();
    let forward = "ssh -fN -L ~/far.sock:/run/avouch/ssh-agent.sock db1 >/dev/null 2>&1";
    ws1.sh_as("alice", forward).ok();

    assert_denied(ws1.sh_as("alice", "ssh -o IdentityAgent=~/far.sock ws1 true"));

    gw.wait_for_event(&[("kind", "refused"), ("host", "db1"), ("reason", "caller-is-sshd")]);
    assert_eq!(ws1.sh_as("alice", "ssh db1 ssh ws1 id -un").ok(), "alice");
}

fn redeem(host: &Host, account: &str, service: &str, ticket: &str) -> Output {
    host.script(&format!("avouch redeem --service {service}")).account(account).stdin(ticket).run()
}

#[test]
fn a_printed_ticket_redeems_once_on_its_own_host_for_its_own_service() {
    let Standard { gw, ws1, db1, .. } = standard();
    let ticket = || ws1.sh_as("alice", "avouch ticket db1 --service backup");
    ticket().fails_with("no-rule");
    gw.admin("rule add --from ws1 --to db1 --service backup");

    let routes = ws1.sh_as("alice", "avouch whoami").ok();
    assert!(routes.lines().any(|it| it.contains("asmith") && it.contains("backup")), "{routes}");
    ws1.sh("avouch whoami").fails_with("no-link");

    let is_refused = |host, service, ticket: &str, reason| {
        redeem(host, "root", service, ticket).fails_with(reason);
        gw.wait_for_event(&[("kind", "refused"), ("reason", reason)]);
    };
    is_refused(&ws1, "backup", &ticket().ok(), "wrong-host");
    is_refused(&db1, "ssh", &ticket().ok(), "wrong-service");
    is_refused(&db1, "backup", &format!("avt1.{}", "A".repeat(43)), "unknown-ticket");

    let ticket = ticket().ok();
    assert!(ticket.len() <= 200 && ticket.lines().count() == 1);
    assert!(redeem(&db1, "root", "backup", &ticket).ok().contains("asmith"));
    gw.wait_for_event(&[("kind", "login"), ("service", "backup"), ("account", "asmith")]);
    is_refused(&db1, "backup", &ticket, "ticket-used");
    assert!(!gw.admin("audit export").contains(&ticket["avt1.".len()..]));
}

#[test]
fn only_root_or_the_services_own_account_redeems() {
    let Standard { gw, ws1, db1, db1_agent, .. } = standard();
    db1.add_account("keeper", 900);
    gw.admin("rule add --from ws1 --to db1 --service backup");
    db1.write("/etc/avouch/agent.toml", "[services.backup]\naccount = \"keeper\"\n");
    db1_agent.restart();
    let ticket =
        |service| ws1.sh_as("alice", &format!("avouch ticket db1 --service {service}")).ok();
    let (backup, ssh) = (ticket("backup"), ticket("ssh"));

    for (account, service, ticket) in [("asmith", "backup", &backup), ("keeper", "sshd", &ssh)] {
        redeem(&db1, account, service, ticket).fails_with("not-permitted");
        gw.wait_for_event(&[
            ("kind", "refused"),
            ("account", account),
            ("reason", "not-permitted"),
        ]);
    }
    redeem(&db1, "keeper", "backup", &backup).ok();

    db1_agent.daemon.stop();
    db1.append("/etc/avouch/agent.toml", "[services.sshd]\naccount = \"keeper\"\n");
    db1.sh("avouch agent run").fails_with("/etc/avouch/agent.toml:3:");
}

#[test]
fn bad_messages_and_idle_crowds_get_an_answer_and_others_are_still_served() {
    let Standard { ws1, ws1_agent, .. } = standard();
    ws1.add_account("mallory", 1001);
    let replies = |action| ws1.sh_as("mallory", &socket_client(action)).ok().replace('\n', " ");

    assert_eq!(replies("bad-local"), "too-large malformed malformed malformed unsupported");
    assert_eq!(replies("bad-ssh-agent"), "5 5 5 5 5 12 5 5");

    let logged = ws1_agent.daemon.log().lines().count();
    let crowd = ws1.spawn_as("mallory", "crowd", &socket_client("crowd"));
    crowd.wait_for_log("the last was told busy");
    assert_eq!(ws1.sh_as("alice", "avouch whoami >/dev/null; ssh ws1 id -un").ok(), "alice");
    let kib = ws1.sh("sed -n 's/^RssAnon:\\(.*\\)kB/\\1/p' /proc/$(pgrep -x avouch-agent)/status");
    assert!(kib.ok().parse::<u32>().unwrap() < 64 << 10, "{kib}");
    crowd.wait_for_log("the first was told busy");
    assert!(ws1_agent.daemon.log().lines().count() < logged + 10);
}

//! Gateways on PostgreSQL: moving there, working together, and coming back from a backup.

use avouch_tests::{DATABASE, Gateway, SITE_TLS, Standard, cluster, standard, wait_until};

#[test]
fn a_sqlite_gateway_moves_to_postgres_whole_and_agents_learn_of_a_second() {
    let fleet = standard();
    let Standard { gw, ws1, db1, ws1_agent, db1_agent, .. } = &fleet;
    fleet.assert_login_works();
    let (ticket, pg1) =
        (ws1.sh_as("alice", "avouch ticket db1 --service ssh").ok(), fleet.fleet.database());
    let migrate = |url: &str| gw.try_admin(&format!("gateway migrate --database '{url}'"));
    migrate(DATABASE).fails_with("stop the gateway first");
    gw.daemon.stop();
    let before = gw.events();

    migrate("postgres://avouch:hunter2@pg1/avouch").fails_with("sslrootcert");
    pg1.copy_to(&gw.host, &format!("{SITE_TLS}/ca.pem"));
    migrate(&DATABASE.replace("pg1,", &format!("{},", pg1.address()))).fails_with("certificate");
    let wrong = migrate(&DATABASE.replace("hunter2", "hunter3")).fails();
    assert!(
        wrong.contains("password authentication failed") && !wrong.contains("hunter"),
        "{wrong}"
    );
    migrate(DATABASE).ok();
    gw.start();
    assert_eq!(gw.events()[..before.len()], before);

    let gw2 = gw.add_gateway(&fleet.fleet, "gw2");
    ws1_agent.wait_until_in_step();
    db1_agent.wait_until_in_step();
    gw.daemon.kill();
    assert_eq!(db1.script("avouch redeem --service ssh").stdin(ticket).run().ok(), "asmith");
    fleet.assert_login_works();
    gw2.admin("audit verify");
    assert!(!gw.daemon.log().contains("hunter"));
}

#[test]
fn gateways_drain_or_go_silent_without_failing_a_login_and_watchers_see_all() {
    let (fleet, gw2, _) = cluster("");
    let (gw, logins) = (&fleet.gw, fleet.keep_logging_in());
    for gateway in [gw, &gw2, gw, &gw2] {
        logins.wait_for_more();
        assert_eq!(gateway.daemon.stop(), 0);
        logins.wait_for_more();
        gateway.start();
    }
    for gateway in [gw, &gw2] {
        gateway.host.drop_incoming("th dport 7443");
        logins.wait_for_more();
        gateway.host.heal();
    }
    logins.assert_none_failed();

    let watchers =
        [gw, &gw2].map(|it| it.host.spawn("follow", "exec avouch audit follow --kind admin"));
    watchers.iter().for_each(|watcher| watcher.wait_for_log("Following"));
    gw.admin("user add from-one");
    gw2.admin("user add from-two");
    wait_until("both watchers have both events", || {
        watchers.iter().all(|it| it.log().contains("from-one") && it.log().contains("from-two"))
    });
    assert_eq!(gw.try_admin("gateway list --json").json_lines().len(), 2);
}

#[test]
fn gateways_behind_one_balancer_know_hosts_by_certificate_and_ports_by_the_login() {
    let fleet = standard();
    let Standard { gw, ws1, db1, ws1_agent, db1_agent, .. } = &fleet;
    let (balancer, real) = (fleet.fleet.host("balancer"), gw.host.address());
    balancer
        .sh(&format!(
            "echo 1 >/proc/sys/net/ipv4/ip_forward
            nft 'add table ip lb
                add chain ip lb in {{ type nat hook prerouting priority -100; }}
                add chain ip lb out {{ type nat hook postrouting priority 100; }}
                add rule ip lb in meta l4proto {{ tcp, udp }} th dport 7443 dnat to {real}
                add rule ip lb out masquerade'"
        ))
        .ok();
    for agent in [ws1_agent, db1_agent] {
        agent.host.sh(&format!("sed -i 's/.* gw$/{} gw/' /etc/hosts", balancer.address())).ok();
        agent.restart();
        assert!(
            gw.admin(&format!("host show {}", agent.host.name()))
                .contains(&balancer.address().to_string())
        );
    }
    fleet.assert_login_works();
    gw.wait_for_event(&[
        ("kind", "login"),
        ("host", db1.name()),
        ("port", &ws1.address().to_string()),
    ]);
    assert!(gw.events_with(&[("kind", "alert")]).is_empty());
}

#[test]
fn a_backup_taken_under_logins_restores_to_either_engine_and_people_log_in() {
    let (fleet, gw2, pg1) = cluster("");
    let (gw, logins) = (&fleet.gw, fleet.keep_logging_in());
    logins.wait_for_more();
    gw.admin("gateway backup first");
    gw.try_admin("gateway backup first").fails_with("never replaces");
    logins.assert_none_failed();
    gw2.daemon.stop();
    pg1.sql("CREATE DATABASE restored OWNER avouch");
    gw.host
        .sh("cp -p /var/lib/avouch/gateway/master.key .; umask 077; openssl rand -hex 32 >wrong")
        .ok();

    let to_postgres = format!("--database '{}'", DATABASE.replace("/avouch?", "/restored?"));
    for (file, options, next) in [("first", "", "second"), ("second", &to_postgres, "third")] {
        gw.daemon.stop();
        gw.host.sh("rm -r /var/lib/avouch").ok();
        let restore = |key| {
            gw.try_admin(&format!("gateway restore {file} --name gw --key-file {key} {options}"))
        };
        restore("wrong").fails_with("master.key");
        restore("master.key").ok();
        gw.start();
        fleet.ws1_agent.wait_until_in_step();
        fleet.db1_agent.wait_until_in_step();
        fleet.assert_login_works();
        gw.admin("audit verify");
        gw.admin(&format!("gateway backup {next}"));
    }
}

#[test]
fn a_primary_that_turns_read_only_is_left_for_the_one_that_takes_writes() {
    let (fleet, gw2, pg1) = cluster("");
    let pg2 = fleet.fleet.host("pg2");
    pg2.start_standby_of(&pg1);
    fleet.assert_login_works();
    pg1.sql("ALTER SYSTEM SET default_transaction_read_only = on");
    pg1.pg_ctl("reload");
    pg2.pg_ctl("promote");
    wait_until("logins work", || fleet.ws1.sh_as("alice", "ssh db1 true").succeeded());
    fleet.gw.admin("user add after");
    for gateway in [&fleet.gw, &gw2] {
        wait_until("it reads from the new primary", || {
            gateway.try_admin("audit list").stdout.contains("after")
        });
        gateway.admin("audit verify");
    }
}

#[test]
fn a_gateway_with_a_full_disk_refuses_tickets_and_resumes_by_itself() {
    const STATE: &str = "/var/lib/avouch/gateway";
    let fleet = standard();
    let Standard { gw, ws1, db1, .. } = &fleet;
    ws1.authorize_key("alice", db1, "asmith");
    gw.daemon.stop();
    let small = format!(
        "cp -a {STATE} state; mount -t tmpfs -o size=8m,mode=0700 small {STATE}; cp -a state/. {STATE}"
    );
    gw.host.sh(&small).ok();
    let gw = Gateway::run(&gw.host);
    gw.host.sh(&format!("cat /dev/zero >{STATE}/filler")).fails_with("No space");

    let ticket = || ws1.sh_as("alice", "avouch ticket db1 --service ssh");
    wait_until("tickets are refused", || !ticket().succeeded());
    fleet.assert_login_works();
    gw.admin("audit list");
    gw.host.sh(&format!("rm {STATE}/filler")).ok();
    wait_until("tickets are issued", || ticket().succeeded());
    gw.wait_for_event(&[("kind", "login"), ("method", "key")]);
    gw.admin("audit verify");
}

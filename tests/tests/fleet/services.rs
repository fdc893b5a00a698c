//! Tickets for services other than ssh: PostgreSQL through PAM, and web applications through nginx.

use avouch_tests::{Standard, standard};

fn serving(settings: &str, service: &str) -> Standard {
    let fleet = standard();
    fleet.db1.write("/etc/avouch/agent.toml", settings);
    fleet.db1_agent.restart();
    fleet.gw.admin(&format!("rule add --from ws1 --to db1 --service {service}"));
    fleet
}

#[test]
fn postgresql_takes_a_ticket_for_a_password_and_no_other_module_sees_it() {
    let Standard { gw, ws1, db1, .. } =
        serving("services.postgresql.account = 'postgres'", "postgresql");
    db1.make_site_certificate(&["db1"]);
    db1.start_postgres();
    db1.sql("CREATE USER asmith");
    db1.sh_as("postgres", "sed -i 's/scram-sha-256/pam/' data/pg_hba.conf").ok();
    db1.pg_ctl("reload");

    db1.record_password_checks();
    let psql = |ticket: &str, user: &str| {
        ws1.sh_as(
            "alice",
            &format!(
                "PGPASSWORD={ticket} psql -h db1 -U {user} -d postgres -Atc 'select current_user'"
            ),
        )
    };

    psql("$(avouch ticket db1 --service postgresql)", "asmith").fails();
    db1.write("/etc/pam.d/postgresql", include_str!("../../../deploy/postgresql.pam"));
    assert_eq!(psql("$(avouch ticket db1 --service postgresql)", "asmith").ok(), "asmith");
    gw.wait_for_event(&[("kind", "login"), ("service", "postgresql"), ("origin", "alice@ws1")]);
    let ticket = ws1.sh_as("alice", "avouch ticket db1 --service postgresql").ok();
    psql(&ticket, "postgres").fails_with("PAM authentication failed");
    psql(&ticket, "asmith").ok();
    psql(&ticket, "asmith").fails();
    gw.wait_for_event(&[("kind", "alert"), ("reason", "ticket-used")]);

    for service in ["sshd", "sudo", "login", "unlisted"] {
        gw.admin(&format!("rule add --from ws1 --to db1 --service {service}"));
        let ticket = ws1.sh_as("alice", &format!("avouch ticket db1 --service {service}")).ok();
        db1.script(&format!("pamtester {service} asmith authenticate"))
            .stdin(ticket + "\n")
            .run()
            .fails();
    }
    gw.wait_for_event(&[
        ("kind", "refused"),
        ("reason", "no-tickets-here"),
        ("service", "unlisted"),
    ]);
    assert_eq!(db1.password_checks(), []);
}

#[test]
fn nginx_gets_the_accounts_name_for_a_ticket_and_a_forged_header_is_dropped() {
    let Standard { gw, ws1, db1, .. } =
        serving("forward_auth_port = 9465\nservices.wiki.account = 'www-data'", "wiki");
    let application = r#"server { listen 127.0.0.1:8080; return 200 "$http_x_avouch_account $http_authorization"; }"#;
    let site = format!(
        "{application}\nserver {{ listen 80;\n{} }}",
        include_str!("../../../deploy/nginx.conf")
    );
    db1.write("/etc/nginx/sites-enabled/default", site);
    db1.script("nginx").without_login().run().ok();
    let curl = |options: &str| {
        ws1.sh_as("alice", &format!("curl -fsS -H 'X-Avouch-Account: root' {options} http://db1/"))
    };
    let ticket = || ws1.sh_as("alice", "avouch ticket db1 --service wiki").ok();

    curl("").fails_with("401");
    assert_eq!(curl(&format!("-u :{}", ticket())).ok(), "asmith");
    let bearer =
        format!("-H 'X-Forwarded-For: 203.0.113.1' -H 'Authorization: Bearer {}'", ticket());
    assert_eq!(curl(&bearer).ok(), "asmith");
    assert_eq!(
        gw.wait_for_event(&[("kind", "login"), ("service", "wiki")])["port"],
        ws1.address().to_string()
    );
    curl(&bearer).fails_with("401");
    (0..5).for_each(|_| curl("-u root:guess").fails_with("401"));
    gw.wait_for_event(&[("kind", "alert"), ("reason", "repeated-failures")]);

    for way in
        ["--unix-socket /run/avouch/auth.sock http://agent/wiki", "http://127.0.0.1:9465/wiki"]
    {
        let ask = format!("curl -fsSi -H 'Authorization: Bearer {}' {way}", ticket());
        db1.sh_as("asmith", &ask).fails();
        assert!(db1.sh_as("www-data", &ask).ok().contains("x-avouch-account: asmith"));
    }
}

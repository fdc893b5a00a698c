//! PostgreSQL and PgBouncer, as sites have them.

use avouch_tests::{Fleet, Host, Output, cluster, quote, wait_until};

const URL: &str = "postgres://avouch:hunter2@pg1/avouch?sslrootcert=/etc/site/ca.pem";

/// A gateway's machine that has yet to start a fleet, and a database.
fn machines(fleet: &Fleet) -> (Host, Host) {
    let (gw, pg1) = (fleet.host("gw"), fleet.database());
    pg1.copy_to(&gw, "/etc/site");
    (gw, pg1)
}

fn init(gw: &Host, url: &str) -> Output {
    gw.sh(&format!("avouch gateway init --name gw --database {}", quote(url)))
}

fn set(gw: &Host, url: &str) -> Output {
    gw.sh(&format!("avouch gateway set-database --database {}", quote(url)))
}

#[test]
fn after_a_power_cut_a_gateway_waits_for_its_database_and_says_why() {
    let (fleet, gw2, pg1) = cluster("");
    let get =
        |path: &str| fleet.gw.host.sh(&format!("curl -s -w %{{http_code}} localhost:9464/{path}"));
    [&fleet.gw, &gw2].iter().for_each(|it| it.daemon.kill());
    pg1.pg_ctl("stop --mode immediate");
    [&fleet.gw, &gw2].iter().for_each(|it| it.daemon.start());

    wait_until("/readyz says why", || get("readyz").stdout.contains("pg1:5432"));
    assert!(get("readyz").ok().ends_with("503") && get("healthz").ok().ends_with("200"));
    assert_eq!(gw2.daemon.stop(), 0);
    pg1.pg_ctl("start");
    wait_until("it serves", || get("readyz").stdout.ends_with("200"));
    fleet.db1_agent.wait_until_in_step();
    fleet.assert_login_works();
}

#[test]
fn what_psql_takes_works_and_a_command_changes_the_address_and_the_password() {
    let fleet = Fleet::new();
    let (gw, pg1) = machines(&fleet);
    pg1.sql("CREATE USER guest PASSWORD 'hunter2'");
    init(&gw, &URL.replace("avouch:", "guest:")).fails_with("GRANT CREATE ON SCHEMA");
    gw.sh("cd /etc/site; avouch gateway init --name gw --database 'postgres://avouch:hunter2@pg1/avouch?sslrootcert=ca.pem'").ok();
    gw.sh("cd /; avouch user add alice").ok();

    for more in ["port=5432", "gssencmode=disable", "target_session_attrs=primary&sslsni=1"] {
        set(&gw, &format!("{URL}&{more}")).ok();
    }
    set(&gw, "host=pg1 user=avouch password='hunter2' sslrootcert=/etc/site/ca.pem").ok();
    set(&gw, &format!("{URL}&gssencmode=require")).fails_with("gssencmode");

    pg1.sql("ALTER USER avouch PASSWORD 'other'");
    gw.sh("avouch user list").fails_with("password");
    gw.sh("umask 077; echo other >password; echo 'pg1:*:*:avouch:third' >pgpass").ok();
    set(&gw, &format!("{URL}&password_file=password")).ok();
    pg1.sql("ALTER USER avouch PASSWORD 'third'");
    set(&gw, URL).fails_with("password");
    gw.sh("echo third >password; cd /; avouch user show alice").ok();
    set(&gw, &format!("{}&passfile=pgpass", URL.replace(":hunter2", ""))).ok();
    assert!(!gw.sh("avouch audit export").ok().contains("third"));

    pg1.sh("echo 'hostssl all all all cert' >~postgres/data/pg_hba.conf").ok();
    pg1.sh("echo \"ssl_ca_file = '/etc/site/ca.pem'\" >>~postgres/data/postgresql.conf").ok();
    pg1.pg_ctl("restart");
    set(&gw, URL).fails_with("sslcert");
    gw.sh("openssl req -x509 -newkey rsa -noenc -subj /CN=avouch -keyout own.key -out own.pem \
        -CA /etc/site/ca.pem -CAkey /etc/site/ca.key -addext basicConstraints=CA:FALSE")
        .ok();
    set(&gw, &format!("{URL}&sslcert=own.pem&sslkey=own.key")).ok();
}

#[test]
fn the_certificates_of_postgresqls_manual_work_and_a_strangers_does_not() {
    let fleet = Fleet::new();
    let (gw, pg1) = machines(&fleet);
    init(&gw, URL).ok();
    let serve = |script: &str| {
        pg1.sh(&format!("cd /etc/site; {script}; chown postgres server.key")).ok();
        pg1.pg_ctl("restart");
    };
    let pinned = URL.replace("ca.pem", "server.pem");
    // Version 1, and with a name only in its subject.
    let as_in_the_manual = "openssl req -new -nodes -keyout server.key -subj /CN=pg1 |
        openssl x509 -req -text -CA ca.pem -CAkey ca.key -out server.pem";
    serve(as_in_the_manual);
    set(&gw, URL).fails_with("sslrootcert");
    pg1.copy_to(&gw, "/etc/site/server.pem");
    set(&gw, &pinned).ok();
    serve(as_in_the_manual);
    set(&gw, &pinned).fails();

    serve("openssl req -new -nodes -keyout server.key -subj /CN=x -addext subjectAltName=DNS:elsewhere |
        openssl x509 -req -copy_extensions copy -CA ca.pem -CAkey ca.key -out server.pem");
    set(&gw, URL).fails_with("verify-ca");
    set(&gw, &format!("{URL}&sslmode=verify-ca")).ok();

    serve("openssl req -new -x509 -nodes -text -out server.pem -keyout server.key -subj /CN=pg1");
    set(&gw, URL).fails_with("sslrootcert");
    pg1.copy_to(&gw, "/etc/site/server.pem");
    set(&gw, &pinned).ok();
}

#[test]
fn pgbouncer_works_in_session_mode_and_is_refused_by_name_in_transaction_mode() {
    let fleet = Fleet::new();
    let (gw, pg1) = machines(&fleet);
    pg1.write("/etc/users", "\"avouch\" \"\"\n");
    let database = "host=/run/postgresql dbname=avouch pool_mode";
    pg1.write(
        "/etc/bouncer.ini",
        format!(
            "[databases]\nsession = {database}=session\ntransaction = {database}=transaction\n\
             [pgbouncer]\nlisten_addr = *\nauth_type = trust\nauth_file = /etc/users\n"
        ),
    );
    let bouncer =
        pg1.spawn_as("postgres", "pgbouncer", "exec /usr/sbin/pgbouncer /etc/bouncer.ini");
    bouncer.wait_until_ready("ss -ltn | grep -q :6432");
    let url = |mode| format!("postgres://avouch@pg1:6432/{mode}?sslmode=disable");

    init(&gw, &url("transaction")).fails_with("PgBouncer");
    init(&gw, &url("session")).ok();
    gw.sh("avouch user add alice").ok();
    gw.sh("sed -i s,/session,/transaction, /var/lib/avouch/gateway/gateway.json").ok();
    gw.sh("avouch gateway run").fails_with("pool_mode = session");
}

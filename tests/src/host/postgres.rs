//! A PostgreSQL server that takes only TLS connections from other hosts.

use crate::{Host, SITE_TLS, quote};

const TOOLS: &str = "PATH=$PATH:$(echo /usr/lib/postgresql/*/bin); export PGDATA=~/data";

impl Host {
    /// Starts a server with the empty database `avouch`, under this host's site certificate.
    #[track_caller]
    pub fn start_postgres(&self) {
        self.prepare_postgres();
        self.as_postgres(&format!(
            r#"initdb --no-sync --auth trust
            printf '%s\n' "listen_addresses = '*'" 'ssl = on' 'shared_buffers = 16MB' \
                "ssl_cert_file = '{SITE_TLS}/server.pem'" "ssl_key_file = '{SITE_TLS}/server.key'" \
                >>data/postgresql.conf
            printf '%s\n' 'local all all trust' 'hostssl replication all all trust' \
                'hostssl all all all scram-sha-256' >data/pg_hba.conf"#
        ));
        self.pg_ctl("start");
        self.sql("CREATE USER avouch PASSWORD 'hunter2'");
        self.sql("CREATE DATABASE avouch OWNER avouch");
    }

    /// Starts a standby of `primary`, which from then on waits for it at every commit.
    #[track_caller]
    pub fn start_standby_of(&self, primary: &Host) {
        primary.copy_to(self, SITE_TLS);
        self.prepare_postgres();
        self.as_postgres(&format!("pg_basebackup -h {} -D data -R -c fast", primary.name()));
        self.pg_ctl("start");
        primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
        primary.pg_ctl("reload");
    }

    #[track_caller]
    pub fn pg_ctl(&self, action: &str) {
        self.as_postgres(&format!("pg_ctl --wait --log log {action}"));
    }

    #[track_caller]
    pub fn sql(&self, statement: &str) -> String {
        self.as_postgres(&format!("psql -Atc {}", quote(statement)))
    }

    #[track_caller]
    fn prepare_postgres(&self) {
        self.sh(&format!(
            "chown postgres {SITE_TLS}/server.key; install -do postgres /run/postgresql"
        ))
        .ok();
    }

    #[track_caller]
    fn as_postgres(&self, script: &str) -> String {
        self.sh_as("postgres", &format!("{TOOLS}\n{script}")).ok()
    }
}

//! Two gateways on PostgreSQL.

use crate::{Fleet, Gateway, Host, SITE_TLS, Standard};

/// It names a standby too, which only some tests start.
pub const DATABASE: &str = "postgres://avouch:hunter2@pg1,pg2/avouch?sslrootcert=/etc/site/ca.pem";

const MASTER_KEY: &str = "/var/lib/avouch/gateway/master.key";

impl Fleet {
    /// Boots pg1, and runs PostgreSQL on it.
    #[track_caller]
    pub fn database(&self) -> Host {
        let pg1 = self.host("pg1");
        pg1.make_site_certificate(&["pg1", "pg2"]);
        pg1.start_postgres();
        pg1
    }
}

impl Gateway {
    /// Boots a host, and runs on it another gateway of this one's cluster.
    #[track_caller]
    pub fn add_gateway(&self, fleet: &Fleet, name: &str) -> Self {
        let host = fleet.host(name);
        self.host.copy_to(&host, &format!("{SITE_TLS}/ca.pem"));
        if self.host.exists("/etc/avouch") {
            self.host.copy_to(&host, "/etc/avouch");
        }
        host.script("umask 077; cat >key").stdin(self.host.read(MASTER_KEY)).run().ok();
        host.sh(&format!(
            "avouch gateway join --name {name} --database '{DATABASE}' --key-file key"
        ))
        .ok();
        Self::run(&host)
    }
}

/// The standard fleet on PostgreSQL, its second gateway, and the database's host.
pub fn cluster(settings: &str) -> (Standard, Gateway, Host) {
    let fleet = Fleet::new();
    let (pg1, first) = (fleet.database(), fleet.host("gw"));
    pg1.copy_to(&first, &format!("{SITE_TLS}/ca.pem"));
    first.write("/etc/avouch/gateway.toml", settings);
    first.sh(&format!("avouch gateway init --name gw --database '{DATABASE}'")).ok();
    let gw = Gateway::run(&first);
    let gw2 = gw.add_gateway(&fleet, "gw2");
    (Standard::around(fleet, gw), gw2, pg1)
}

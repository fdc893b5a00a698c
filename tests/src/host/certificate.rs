//! A site's own TLS certificate, for servers that Avouch connects to.

use crate::Host;

/// Where [`Host::make_site_certificate`] puts `ca.pem`, `server.pem` and `server.key`.
pub const SITE_TLS: &str = "/etc/site";

impl Host {
    /// Makes an authority, and under it a certificate for `names`.
    #[track_caller]
    pub fn make_site_certificate(&self, names: &[&str]) {
        let names: Vec<_> = names.iter().map(|name| format!("DNS:{name}")).collect();
        let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc";
        self.sh(&format!(
            "mkdir {SITE_TLS}; cd {SITE_TLS}
            {new} -subj /CN=site -keyout ca.key -out ca.pem
            {new} -subj /CN=server -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \
                -addext basicConstraints=CA:FALSE -addext subjectAltName={}",
            names.join(",")
        ))
        .ok();
    }

    /// Copies a file or folder, with its owner and mode, to the same place on `other`.
    #[track_caller]
    pub fn copy_to(&self, other: &Host, path: &str) {
        let archive = self.sh(&format!("set -o pipefail; tar -cP {path} | base64")).ok();
        other.script("base64 -d | tar -xP").stdin(archive).run().ok();
    }
}

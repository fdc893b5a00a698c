//! MIT's KDC, MUNGE and OpenSSH's own certificates, each with its best settings, on test hosts.

use avouch_tests::{Host, bin_dir};

const KRB5: &str = "[libdefaults]\ndefault_realm = BENCH\ndns_canonicalize_hostname = false\nrdns = false\n\
    dns_lookup_kdc = false\nqualify_shortname = \"\"\n[realms]\nBENCH = {\nkdc = kdc\n}\n";

/// It keeps no log and writes nothing for a ticket.
const KDC: &str = "[realms]\nBENCH = {\ndatabase_name = /var/lib/krb5kdc/principal\n}\n[logging]\nkdc = FILE:/dev/null\n\
    [dbmodules]\nBENCH = {\ndisable_last_success = true\ndisable_lockout = true\n}\n";

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The host must be called kdc. alice's password is her name.
pub(crate) fn start_kdc(host: &Host) {
    use_kdc(host);
    host.write("/etc/krb5kdc/kdc.conf", KDC);
    host.sh(&format!(
        "kdb5_util create -s -P master
        (echo addprinc -pw alice alice; echo addprinc -randkey host/db3; echo ktadd -k /etc/krb5.keytab host/db3) | kadmin.local
        krb5kdc -w {}; until echo alice | kinit alice; do sleep 0.1; done",
        cores()
    ))
    .ok();
    host.write(
        "/usr/bin/kdc-load",
        std::fs::read(bin_dir().join("kdc-load")).expect("bench/run builds kdc-load"),
    );
    host.sh("chmod +x /usr/bin/kdc-load").ok();
}

pub(crate) fn use_kdc(host: &Host) {
    host.write("/etc/krb5.conf", KRB5);
}

pub(crate) fn kdc_rate(host: &Host, seconds: u64) -> f64 {
    let counts =
        host.sh(&format!("for n in {{1..8}}; do kdc-load host/db3 {seconds} & done; wait")).ok();
    counts.lines().flat_map(str::parse::<f64>).sum::<f64>() / seconds as f64
}

pub(crate) fn start_munge(host: &Host) {
    host.sh(&format!(
        "mkdir /run/munge; munged --force --num-threads {} --log-file /root/munge.log",
        cores()
    ))
    .ok();
}

pub(crate) fn munge_rate(host: &Host, seconds: u64) -> f64 {
    let rate =
        host.sh(&format!("remunge --quiet --decode --num-threads 8 --duration {seconds}")).ok();
    rate.parse().expect("remunge prints its rate")
}

/// A user's and a host's certificate of the kinds that Avouch makes, so that their cost shows apart.
pub(crate) fn use_certificates(client: &Host, server: &Host) {
    client.sh("ssh-keygen -q -t ecdsa -N '' -f /etc/ssh/authority").ok();
    client.copy_to(server, "/etc/ssh/authority*");
    [client, server].into_iter().for_each(|host| host.add_account("alice", 1000));
    client.sh_as("alice", "ssh-keygen -q -t ed25519 -N '' -f ~/.ssh/id_ed25519").ok();
    client
        .sh("cd /etc/ssh; ssh-keygen -q -s authority -I alice -n alice ~alice/.ssh/id_ed25519.pub
        echo @cert-authority '*' $(cat authority.pub) >ssh_known_hosts
        echo PubkeyAcceptedAlgorithms ssh-ed25519-cert-v01@openssh.com >ssh_config.d/only.conf")
        .ok();
    server.sh("cd /etc/ssh; ssh-keygen -q -s authority -I host -h ssh_host_ed25519_key.pub
        printf '%s\\n' 'TrustedUserCAKeys /etc/ssh/authority.pub' \\
            'HostCertificate /etc/ssh/ssh_host_ed25519_key-cert.pub' >sshd_config.d/certificates.conf").ok();
    server.start_sshd();
}

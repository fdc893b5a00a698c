//! A gateway that has an account of its own, as the package gives it, and files that only root can
//! reach.

use avouch_tests::{DATABASE, Fleet, Gateway, Host, SITE_TLS};

const STATE: &str = "/var/lib/avouch/gateway";

fn host_with_account(fleet: &Fleet, name: &str) -> Host {
    let host = fleet.host(name);
    host.add_account("avouch", 900);
    host.sh(&format!("chmod 0700 /root; install -d -o avouch -m 0700 {STATE}")).ok();
    host
}

#[track_caller]
fn assert_nothing_is_roots(host: &Host) {
    assert_eq!(host.sh(&format!("find {STATE} ! -user avouch")).ok(), "");
}

#[test]
fn root_backs_up_to_its_own_folder_and_restores_from_it() {
    let fleet = Fleet::new();
    let host = host_with_account(&fleet, "gw");
    host.sh("avouch gateway backup /root/early").fails_with("there is no gateway");
    host.sh("avouch gateway init --name gw").ok();
    let gw = Gateway::run(&host);
    gw.admin("user add alice");
    gw.admin("gateway backup /root/monday");
    assert_eq!(host.sh("find /root -name '*early*' -o -name '*.new'").ok(), "");
    assert_eq!(host.sh("stat -c '%U %a' /root/monday").ok(), "root 600");
    assert_eq!(host.sh(&format!("ls {STATE}/backup")).ok(), "lock");
    assert_nothing_is_roots(&host);

    gw.daemon.stop();
    host.sh(&format!("cp {STATE}/master.key /root; cp -p {STATE}/master.key /tmp")).ok();
    for key in ["/root/master.key", "/tmp/master.key"] {
        host.sh(&format!("rm -r {STATE}/*")).ok();
        gw.admin(&format!("gateway restore /root/monday --name gw --key-file {key}"));
        gw.admin("user show alice");
        assert_nothing_is_roots(&host);
    }
}

#[test]
fn root_joins_a_cluster_with_its_own_copy_of_the_key() {
    let fleet = Fleet::new();
    let pg1 = fleet.database();
    let [gw1, gw2] = ["gw1", "gw2"].map(|name| host_with_account(&fleet, name));
    for host in [&gw1, &gw2] {
        pg1.copy_to(host, &format!("{SITE_TLS}/ca.pem"));
    }
    gw1.sh(&format!("avouch gateway init --name gw1 --database '{DATABASE}'")).ok();
    gw2.write("/root/master.key", gw1.read(&format!("{STATE}/master.key")));
    let join = format!("avouch gateway join --name gw2 --database '{DATABASE}' --key-file");
    gw2.sh(&format!("chmod 0644 /root/master.key; {join} /root/master.key")).fails_with("chmod");
    gw2.sh(&format!("chmod 0600 /root/master.key; {join} /root/master.key")).ok();
    assert!(gw1.sh("avouch gateway list").ok().contains("gw2"));
    assert_nothing_is_roots(&gw2);
}

#[test]
fn root_keeps_the_root_key_in_its_own_folder_while_no_gateway_runs() {
    let fleet = Fleet::new();
    let host = host_with_account(&fleet, "gw");
    host.sh("avouch gateway init --name gw; avouch pki offline /root/old.key").ok();
    host.sh("avouch pki rotate --root --root-key /root/old.key --new-root-key /root/new.key").ok();
    assert_eq!(host.sh("stat -c '%U %a' /root/old.key /root/new.key").ok(), "root 600\nroot 600");
    assert_ne!(host.read("/root/old.key"), host.read("/root/new.key"));
    assert_nothing_is_roots(&host);

    let gw = Gateway::run(&host);
    gw.try_admin("pki offline /root/again.key").fails();
    assert!(!host.exists("/root/again.key"));
}

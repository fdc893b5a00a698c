//! The examples for Ansible and cloud-init, on the real programs, and hosts that come and go.

use std::time::Duration;

use avouch_tests::{Host, Standard, standard, wait_until, wait_until_within};

use super::packages::{clean_host, packages};

/// A host that has no Avouch yet, and finds it in an apt repository.
fn new_machine(fleet: &Standard, name: &str) -> Host {
    let host = clean_host(&fleet.fleet, None, name, packages());
    host.add_account("asmith", 2000);
    host.sh("mkdir /srv/repository; mv *.deb /srv/repository; cd /srv/repository
        for file in *.deb; do
            dpkg-deb --field $file
            printf 'Filename: ./%s\\nSize: %s\\nSHA256: %s\\n\\n' $file $(stat -c %s $file) $(sha256sum <$file | cut -c -64)
        done >Packages
        echo 'deb [trusted=yes] file:/srv/repository ./' >/etc/apt/sources.list")
        .ok();
    host
}

#[track_caller]
fn wait_for_login(fleet: &Standard, host: &Host) {
    let script = format!("ssh -o BatchMode=yes {} id -un", host.name());
    wait_until("a ticket gets in", || fleet.ws1.sh_as("alice", &script).stdout == "asmith\n");
}

#[test]
fn the_playbook_joins_a_host_and_changes_nothing_the_second_time() {
    let fleet = standard();
    let (Standard { gw, ws1, .. }, web) = (&fleet, new_machine(&fleet, "web-1"));
    web.start_sshd();
    web.add_account("deploy", 2001);
    web.write("/etc/sudoers.d/deploy", "deploy ALL=(ALL) NOPASSWD: ALL\n");
    ws1.trust_host_key(&web);
    ws1.authorize_key("alice", &web, "deploy");
    gw.admin("role add alice officer --from ws1; avouch user link alice asmith@web-1");
    ws1.write("/home/alice/join.yml", include_str!("../../../../deploy/ansible.yml"));

    let play = || ws1.script("ansible-playbook -i web-1, -u deploy join.yml </dev/null 2>&1 | cat");
    let play = || play().account("alice").deadline(Duration::from_secs(300)).run().ok();
    let said = play();
    assert!(said.contains("failed=0") && !said.contains("avi1."), "{said}");
    wait_for_login(&fleet, &web);
    let again = play();
    assert!(again.contains("changed=0") && again.contains("failed=0"), "{again}");
}

/// Only the seed on the host's own disk is read.
const CLOUD_SETTINGS: &str = "datasource_list: [NoCloud]\nnetwork: {config: disabled}\n\
    apt: {preserve_sources_list: true}\nlocale: false\nresize_rootfs: false\ngrowpart: {mode: 'off'}\n";

fn boot(fleet: &Standard, name: &str, token: &str) -> Host {
    let (host, seed) = (new_machine(fleet, name), "/var/lib/cloud/seed/nocloud");
    let user_data = include_str!("../../../../deploy/cloud-init.yml").replace("TOKEN", token);
    host.write("/etc/cloud/cloud.cfg.d/99-test.cfg", CLOUD_SETTINGS);
    host.write(&format!("{seed}/user-data"), user_data);
    host.write(&format!("{seed}/meta-data"), format!("instance-id: one\nlocal-hostname: {name}\n"));
    host.sh(&format!(
        "cloud-init schema --config-file {seed}/user-data; cloud-init init --local; cloud-init init"
    ))
    .ok();
    host.start_sshd();
    let rest = "cloud-init modules --mode config; cloud-init modules --mode final";
    host.script(rest).without_login().deadline(Duration::from_secs(300)).run().ok();
    assert!(!host.exists("/run/avouch-token"));
    host
}

#[test]
fn cloud_init_joins_a_host_which_is_forgotten_once_gone_so_that_the_next_can_have_its_name() {
    let fleet = standard();
    let Standard { gw, ws1, .. } = &fleet;
    let token = gw.admin("host invite 'web-*' --uses 50 --label role=web --forget-after 25s");
    gw.admin("user link alice asmith@role=web");
    let first = boot(&fleet, "web-1", &token);
    wait_for_login(&fleet, &first);
    assert!(gw.admin("host show web-1").contains("25s"));

    first.sh("systemctl stop avouch-agent").ok();
    wait_until_within(Duration::from_secs(120), "it is forgotten", || {
        !gw.events_with(&[("action", "host forget"), ("host", "web-1")]).is_empty()
    });
    assert!(!gw.admin("host list").contains("web-1"));
    wait_until("ws1 has forgotten it", || !ws1.read("/etc/ssh/ssh_config").contains("web-1"));

    ws1.sh("sed -i /web-1/d /etc/hosts").ok();
    wait_for_login(&fleet, &boot(&fleet, "web-1", &token));
    assert!(gw.events_with(&[("kind", "alert")]).is_empty());
}

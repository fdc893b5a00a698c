//! `avouch doctor`, against one fault at a time.

use avouch_tests::{Host, Standard, standard, wait_until};

#[track_caller]
fn assert_fault(host: &Host, account: &str, command: &str, check: &str, words: &str) {
    let output = host.sh_as(account, command);
    let is_named =
        |line: &str| line.starts_with(&format!("FAULT  {check} ")) && line.contains(words);
    assert!(output.code == 1 && output.stdout.lines().any(is_named), "{check}, {words}: {output}");
}

#[test]
fn each_fault_of_a_host_is_named_with_its_fix() {
    let Standard { gw, db1, db1_agent, .. } = standard();
    gw.admin("doctor");
    db1.sh_as("asmith", "avouch doctor").ok();
    let module = "$(echo /usr/lib/*/security)/pam_avouch.so";
    for (file, damage, check, words) in [
        ("/etc/hosts", "sed -i '/ gw$/d' $file", "dns", "/etc/hosts"),
        ("/var/lib/avouch/agent/identity.json", "chmod o+r $file", "files", "chmod go="),
        ("/etc/ssh/sshd_config", "sed -i 's/^UsePAM yes/UsePAM no/' $file", "sshd", "UsePAM yes"),
        ("/etc/ssh/sshd_config.d/00-avouch.conf", "rm $file", "sshd", "agent install"),
        ("/etc/ssh/ssh_config", "sed -i /^Include/d $file", "ssh", "Include"),
        ("/etc/pam.d/common-session", "sed -i /avouch/d $file", "pam", "agent install"),
        (module, "rm $file", "pam", "libpam-avouch"),
        ("/etc/shadow", "echo daemon:x | chpasswd -c YESCRYPT", "passwords", "daemon; lock each"),
    ] {
        db1.sh(&format!("avouch doctor; file={file}; cp -p $file saved; {damage}")).ok();

        assert_fault(&db1, "root", "avouch doctor", check, words);
        db1.sh(&format!("cp -p saved {file}")).ok();
    }
    assert_fault(&db1, "root", "SHELL=/usr/sbin/nologin avouch doctor", "shell", "SHELL=/bin/sh");
    for protocol in ["udp", "tcp"] {
        db1.drop_incoming(&format!("{protocol} sport 7443"));
        assert_fault(&db1, "root", "avouch doctor", protocol, "firewalls");
        db1.heal();
    }
    assert_fault(
        &db1,
        "root",
        "FAKETIME_DONT_FAKE_MONOTONIC=1 faketime -f +10m avouch doctor",
        "clock",
        "600 s ahead",
    );
    assert_fault(
        &db1,
        "root",
        "FAKETIME_DONT_FAKE_MONOTONIC=1 faketime -f +2d avouch doctor",
        "certificate",
        "expired",
    );
    assert_fault(
        &db1,
        "root",
        "chmod 600 /run/avouch/ssh-agent.sock; avouch doctor",
        "sockets",
        "restart",
    );
    db1_agent.daemon.stop();
    assert_fault(&db1, "root", "avouch doctor", "agent", "start");
    db1_agent.start();
    gw.admin("user link alice '%h@ws1'; avouch user unlink alice alice@ws1");
    db1_agent.wait_until_in_step();
    assert_fault(&db1, "root", "avouch doctor", "ssh", "cannot express");
    assert_fault(
        &db1,
        "root",
        "mkdir /etc/avouch; echo x=1 >/etc/avouch/agent.toml; avouch doctor",
        "settings",
        "agent.toml:1",
    );
    gw.daemon.stop();
    assert_fault(&gw.host, "root", "avouch doctor", "gateway", "not running");
}

#[test]
fn a_person_is_told_why_ssh_does_not_let_them_in() {
    let Standard { gw, ws1, db1, db1_agent, .. } = standard();
    let fault = |target: &str, check, words| {
        assert_fault(&ws1, "alice", &format!("avouch doctor {target}"), check, words)
    };
    assert!(ws1.sh_as("alice", "avouch doctor db1").ok().contains("got in"));
    fault("db9", "access", "no such host");
    fault("root@db1", "access", "no rule");
    ws1.add_account("bob", 1001);
    assert_fault(&ws1, "bob", "avouch doctor db1", "access", "linked to no person");
    for (line, words) in [
        ("IdentitiesOnly yes", "IdentitiesOnly"),
        ("IdentityAgent none", "IdentityAgent"),
        ("User x", "name asmith"),
    ] {
        ws1.sh_as("alice", &format!("mkdir -p .ssh; echo {line} >.ssh/config")).ok();
        fault("db1", "ssh_config", words);
    }
    ws1.sh_as("alice", "rm .ssh/config").ok();
    db1.sh("echo DenyUsers asmith >>/etc/ssh/sshd_config").ok();
    db1.restart_sshd();
    fault("db1", "login", "Permission denied");
    db1.stop_sshd();
    fault("db1", "sshd", "not running");
    db1_agent.daemon.stop();
    wait_until("the gateway has noticed", || gw.admin("host list --unwell").contains("db1"));
    fault("db1", "target", "not connected");
    gw.admin("user lock alice --keep-logins");
    fault("db1", "access", "locked");
}

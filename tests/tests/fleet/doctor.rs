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
        ("/etc/ssh/ssh_config", "sed -i /BEGIN/,/END/d $file", "ssh", "agent install"),
        (
            "/etc/ssh/sshd_config",
            "echo PubkeyAuthentication no >>$file",
            "sshd",
            "PubkeyAuthentication no",
        ),
        ("/etc/ssh/sshd_config", "echo AllowUsers root >>$file", "sshd", "leaves asmith out"),
        (
            "/etc/pam.d/sshd",
            "sed -i '1i auth sufficient pam_sss.so' $file",
            "pam",
            "`sshd` could check passwords with no limit",
        ),
        ("/etc/pam.d/common-session", "sed -i /avouch/d $file", "pam", "agent install"),
        (module, "rm $file", "pam", "is missing"),
        ("/etc/shadow", "echo daemon:x | chpasswd -c YESCRYPT", "passwords", "daemon; lock each"),
    ] {
        db1.sh(&format!(
            "avouch agent status; avouch doctor; file={file}; cp -p $file saved; {damage}"
        ))
        .ok();

        assert_fault(&db1, "root", "avouch doctor", check, words);
        db1.sh(&format!("cp -p saved {file}")).ok();
    }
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
    fault("db9", "name", "no such host");
    fault("root@db1", "ssh_config", "name asmith");
    fault("db1 -- -i key", "ssh_config", "names a key for this host");
    fault("db1 -- -F /dev/null", "ssh_config", "Include /etc/ssh/ssh_config");
    fault("db1 -- -p 2222", "sshd", "db1:2222 takes no connection");
    ws1.add_account("bob", 1001);
    assert_fault(&ws1, "bob", "avouch doctor db1", "access", "linked to no person");
    for (line, words) in [
        ("IdentitiesOnly yes", "IdentitiesOnly"),
        ("IdentityAgent none", "IdentityAgent"),
        ("User x", "name asmith"),
        ("PubkeyAuthentication no", ".ssh/config line 1"),
        ("PreferredAuthentications password,publickey", "start it with publickey"),
        ("PubkeyAcceptedAlgorithms ssh-ed25519", "add ssh-ed25519-cert"),
    ] {
        ws1.sh_as("alice", &format!("mkdir -p .ssh; echo {line} >.ssh/config")).ok();
        fault("db1", "ssh_config", words);
    }
    ws1.sh_as("alice", "echo HostName 192.0.2.99 >.ssh/config").ok();
    fault("db1", "name", "avouch host alias HOST 192.0.2.99");
    ws1.sh_as("alice", "rm .ssh/config").ok();
    db1.sh("echo DenyUsers asmith >>/etc/ssh/sshd_config").ok();
    db1.restart_sshd();
    fault("db1", "login", "sshd declined the ticket");
    db1.stop_sshd();
    fault("db1", "sshd", "not running");
    db1_agent.daemon.stop();
    wait_until("the gateway has noticed", || gw.admin("host list --unwell").contains("db1"));
    fault("db1", "target", "not connected");
    gw.admin("user lock alice --keep-logins");
    fault("db1", "access", "locked");
}

#[test]
fn one_command_lets_tickets_past_a_password_managers_settings_and_keeps_what_they_did() {
    let Standard { ws1, db1, ws1_agent, .. } = standard();
    db1.add_account("legacy", 3000);
    ws1.authorize_key("alice", &db1, "legacy");
    let alice = |script: &str| ws1.sh_as("alice", script);
    alice("ssh-agent -a ~/own.sock; for n in 1 2 3 4 5 6; do ssh-keygen -qt ed25519 -N '' -f k$n; done
        SSH_AUTH_SOCK=own.sock ssh-add -q k? .ssh/id_ed25519; rm .ssh/id_ed25519
        printf '%s\\n' 'Host *' 'IdentityAgent ~/own.sock' 'IdentitiesOnly yes' 'IdentityFile ~/.ssh/id_ed25519.pub' >.ssh/config").ok();
    let by_own_key = || assert_eq!(alice("ssh legacy@db1 id -un").ok(), "legacy");
    by_own_key();
    assert_fault(&ws1, "alice", "avouch doctor db1", "ssh_config", "avouch doctor --mend db1");

    assert!(alice("avouch doctor --mend db1").ok().contains("got in by ticket"));
    assert_eq!(alice("ssh db1 id -un").ok(), "asmith");
    assert!(alice("ssh -G example.org").ok().contains("identitiesonly yes"));
    by_own_key();
    ws1_agent.daemon.kill();
    ws1.trust_host_key(&db1);
    by_own_key();
}

#[test]
fn a_host_whose_wiring_is_gone_raises_an_alert_and_is_unwell_until_it_is_back() {
    let Standard { gw, ws1, db1, .. } = standard();
    db1.sh("rm /etc/ssh/sshd_config.d/00-avouch.conf").ok();
    gw.wait_for_event(&[("kind", "alert"), ("reason", "wiring"), ("host", "db1")]);
    assert!(gw.admin("host list --unwell").contains("wiring is broken"));
    assert_fault(&ws1, "alice", "avouch doctor db1", "access", "not-wired");

    db1.sh("avouch agent install").ok();
    assert!(!gw.admin("host list --unwell").contains("db1"));
    ws1.sh_as("alice", "ssh db1 true").ok();
}

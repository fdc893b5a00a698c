//! `agent install` and `agent uninstall`.

use avouch_tests::{Agent, Fleet, Gateway, Host, Standard, quote, standard, wait_for, wait_until};

/// Names, modes and contents of all that ssh, sshd and PAM read.
fn settings(host: &Host) -> String {
    host.sh("set -- /etc/ssh /etc/pam.d /usr/share/pam-configs /var/lib/pam /usr/lib/*/security
        find \"$@\" -printf '%p %m %U\\n' | sort
        find \"$@\" -type f ! -name '*.so' -exec sha256sum {} + | sort")
        .ok()
}

fn enroll_only(gw: &Gateway, host: &Host) {
    let token = gw.admin(&format!("host invite {}", host.name()));
    host.sh(&format!("avouch agent enroll {}", quote(&token))).ok();
}

/// An enrolled host with a running sshd, and nothing installed.
fn enrolled() -> (Gateway, Host) {
    let fleet = Fleet::new();
    let (gw, db1) = (fleet.gateway("gw"), fleet.host("db1"));
    db1.start_sshd();
    enroll_only(&gw, &db1);
    (gw, db1)
}

/// A script that covers sshd with a shell script, which finds the real one at `/tmp/sshd`.
fn sshd_that(script: &str) -> String {
    format!(
        "cp /usr/sbin/sshd /tmp/sshd; printf '#!/bin/sh\\n%s' {} >/tmp/stand-in
        chmod +x /tmp/stand-in; mount --bind /tmp/stand-in /usr/sbin/sshd",
        quote(script)
    )
}

/// Root's own key still opens the host, through whatever settings sshd has loaded.
#[track_caller]
fn assert_ssh_works(host: &Host) {
    host.authorize_key("root", host, "root");
    host.sh(&format!("ssh -o StrictHostKeyChecking=no {} true", host.name())).ok();
}

#[test]
fn installing_twice_changes_nothing_and_uninstalling_restores_every_byte() {
    let (_gw, db1) = enrolled();
    // pam-auth-update keeps such an edit, but not its spacing.
    db1.sh("sed -i 's/pam_unix.so nullok/pam_unix.so   nullok  audit/' /etc/pam.d/common-auth")
        .ok();
    db1.sh("mv /usr/lib/*/security/pam_avouch.so /usr/bin/libpam_avouch.so").ok();
    db1.allow_password_prompts();
    db1.append("/etc/ssh/sshd_config", "Match User guest\nX11Forwarding no\n");
    let the_rest = "ssh -G elsewhere.example
        for user in root guest; do sshd -T -C user=$user; done |
            grep -Ev '^(hostcertificate|trustedusercakeys|authorizedprincipalscommand)'";
    let (before, rest_before) = (settings(&db1), db1.sh(the_rest).ok());

    let said = db1.sh("umask 077; avouch agent install").ok();
    assert!(said.contains("/etc/ssh/sshd_config.d/00-avouch.conf"), "{said}");
    assert!(db1.sh("ssh-keyscan -c -t ed25519 db1").ok().contains("ssh-ed25519-cert"));
    assert_eq!(db1.sh(the_rest).ok(), rest_before);
    assert_ssh_works(&db1);

    let installed = settings(&db1);
    assert!(db1.sh("avouch agent install").ok().contains("Nothing needed changing"));
    assert_eq!(settings(&db1), installed);

    for _ in 0..2 {
        db1.sh("avouch agent uninstall").ok();
        assert_eq!(settings(&db1), before);
    }
    assert!(!db1.sh("ssh-keyscan -c -t ed25519 db1").stdout.contains("ssh-ed25519-cert"));
    assert_ssh_works(&db1);
}

#[test]
fn a_host_that_cannot_be_wired_safely_is_refused_and_left_as_it_was() {
    let (_gw, db1) = enrolled();
    let old_sshd = sshd_that("echo OpenSSH_8.4p1 >&2; exit 1");
    let deaf_sshd = sshd_that("/tmp/sshd \"$@\" | grep -v trustedusercakeys");
    let own_certificate =
        "cd /etc/ssh; ssh-keygen -q -s ssh_host_ecdsa_key -I site -h ssh_host_ed25519_key.pub
        echo HostCertificate $PWD/ssh_host_ed25519_key-cert.pub >>sshd_config";
    let obstacles = [
        ("sed -i 's/^UsePAM yes/UsePAM no/' /etc/ssh/sshd_config", "UsePAM no"),
        (&old_sshd, "OpenSSH 8.4; Avouch needs 8.9"),
        ("sed -i '/^Include/d' /etc/ssh/sshd_config", "Include /etc/ssh/sshd_config.d"),
        (r"printf 'Match User x\nTrustedUserCAKeys /ca\n' >>/etc/ssh/sshd_config", "Match block"),
        ("echo Nonsense yes >>/etc/ssh/sshd_config", "Bad configuration option"),
        ("rm /etc/ssh/ssh_host_ed25519_key*", "no Ed25519 host key"),
        ("echo CASignatureAlgorithms ssh-ed25519 >>/etc/ssh/sshd_config", "add it to CASignature"),
        (own_certificate, "one Ed25519 host certificate"),
        ("chmod g+w /usr/bin/avouch", "others than root can write"),
        ("mv /usr/lib/*/security/pam_avouch.so /tmp", "cargo build"),
        // These come to light only after some files have been written.
        (
            "sed -i '/pam_unix.so/i auth optional pam_echo.so' /etc/pam.d/common-auth",
            "pam_avouch.so turn",
        ),
        ("sed -i '/common-session/d' /etc/pam.d/sshd", "without redeeming its ticket"),
        ("sed -i '/^Include/d' /etc/ssh/ssh_config", "Include /etc/ssh/ssh_config.d"),
        ("echo CASignatureAlgorithms ssh-ed25519 >>/etc/ssh/ssh_config", "add it to CASignature"),
        (&deaf_sshd, "does not show the TrustedUserCAKeys"),
    ];
    db1.sh("cd /; tar -cf /tmp/clean.tar etc/ssh etc/pam.d usr/lib/*/security/pam_avouch.so").ok();
    for (obstacle, complaint) in obstacles {
        db1.sh(obstacle).ok();
        let before = settings(&db1);
        db1.sh("avouch agent install").fails_with(complaint);
        assert_eq!(settings(&db1), before, "{obstacle}");
        db1.sh(
            "umount /usr/sbin/sshd || true; chmod g-w /usr/bin/avouch; tar -C / -xf /tmp/clean.tar",
        )
        .ok();
    }
    db1.sh_as("nobody", "avouch agent install").fails_with("only root");
    assert_ssh_works(&db1);
    db1.sh("avouch agent install").ok();
}

#[test]
fn pam_lines_added_by_hand_are_accepted_and_left_to_their_author() {
    let (_gw, db1) = enrolled();
    db1.sh("rm /usr/sbin/pam-auth-update").ok();
    let advice = db1.sh("avouch agent install").fails();
    let line = |ending: &str, phase: &str| {
        let mut lines = advice.lines().map(str::trim);
        format!(
            "{}\n",
            lines.find(|line| line.starts_with(phase) && line.ends_with(ending)).unwrap()
        )
    };
    let auth = line("turn", "auth")
        + "auth [success=2 default=ignore] pam_unix.so\n"
        + &line("failed", "auth")
        + "auth requisite pam_deny.so\n"
        + &line("passed", "auth")
        + "auth required pam_permit.so\n";
    db1.write("/etc/pam.d/common-auth", auth);
    for phase in ["account", "session"] {
        let path = format!("/etc/pam.d/common-{phase}");
        db1.write(&path, line(".so", phase) + &db1.read(&path));
    }

    db1.sh("avouch agent install").ok();
    assert_ssh_works(&db1);
    assert!(db1.sh("avouch agent uninstall").ok().contains("common-auth was edited by hand"));
}

#[test]
fn a_host_without_sshd_or_without_ssh_installs_what_applies() {
    let fleet = Fleet::new();
    let (gw, laptop, server) = (fleet.gateway("gw"), fleet.host("laptop"), fleet.host("server"));
    laptop
        .sh("rm -r /usr/sbin/sshd /etc/ssh/sshd_config* /etc/ssh/ssh_host_* /etc/pam.d/sshd")
        .ok();
    server.sh("rm -r /usr/bin/ssh /etc/ssh/ssh_config* /run/sshd").ok();
    for (host, lacks) in [(&laptop, "no sshd"), (&server, "no ssh client")] {
        host.add_account("alice", 1000);
        enroll_only(&gw, host);
        assert!(host.sh("avouch agent install").ok().contains(lacks));
    }
    assert!(!laptop.exists("/etc/ssh/sshd_config.d") && !server.exists("/etc/ssh/ssh_config.d"));

    server.start_sshd();
    gw.admin("user add alice");
    gw.admin("user link alice alice@laptop");
    gw.admin("user link alice alice@server");
    gw.admin("rule add --from laptop --to server");
    let _agents = (Agent::run(&laptop), Agent::run(&server));
    assert_eq!(laptop.sh_as("alice", "ssh server hostname").ok(), "server");
}

#[test]
fn a_renewed_certificate_is_presented_and_only_an_sshd_that_needs_it_is_reloaded() {
    let fleet = Fleet::new();
    let (gw, old, new) = (fleet.gateway("gw"), fleet.host("old"), fleet.host("new"));
    gw.host.write("/etc/avouch/gateway.toml", "host_certificate_lifetime = '6s'\n");
    gw.restart();
    for (host, version) in [(&old, "9.7"), (&new, "9.8")] {
        let script =
            format!("[ \"$1\" = -V ] && exec echo OpenSSH_{version}; exec /tmp/sshd \"$@\"");
        host.sh(&sshd_that(&script)).ok();
        host.start_sshd();
        gw.enroll(host);
    }

    let reloads = |host: &Host| host.syslog().matches("Received SIGHUP").count();
    for host in [&old, &new] {
        let scan = || {
            let scan = host.sh("ssh-keyscan -c -t ed25519 localhost");
            scan.stdout.contains("-cert-").then_some(scan.stdout)
        };
        let first = wait_for("a certificate", scan);
        wait_until("sshd presents the next one", || scan().is_some_and(|now| now != first));
    }
    wait_until("the newer sshd is reloaded again", || reloads(&new) > 1);
    assert_eq!(reloads(&old), 1);
}

#[test]
fn an_agent_under_another_folder_can_be_installed() {
    let fleet = Fleet::new();
    let (gw, db1) = (fleet.gateway("gw"), fleet.host("db1"));
    db1.add_account("alice", 1000);
    db1.start_sshd();
    gw.admin("user add alice");
    let token = gw.admin("host invite db1");
    let agent = "avouch --dir /opt/avouch agent";
    db1.sh(&format!("{agent} enroll {token}; {agent} install")).ok();
    gw.admin("user link alice alice@db1");
    gw.admin("rule add --from db1 --to db1");
    db1.spawn("agent", &format!("exec {agent} run")).wait_until_ready(&format!("{agent} status"));

    // Until sshd's key is certified, which for such an agent comes only after installing.
    wait_until("the login is forwarded", || db1.sh_as("alice", "ssh db1 true").succeeded());
    gw.wait_for_event(&[("kind", "login"), ("method", "ticket")]);
}

#[test]
fn ssh_and_sshd_outlive_the_agent_its_files_and_its_module() {
    let Standard { ws1, db1, ws1_agent, db1_agent, .. } = standard();
    let uses_our_agent = |script: &str| ws1.sh_as("alice", script).ok().contains("identityagent");
    assert!(uses_our_agent("ssh -G db1"));
    assert!(!uses_our_agent("ssh -G elsewhere.example"));
    // It is root's, so our agent would not relay to it.
    assert!(!uses_our_agent("SSH_AUTH_SOCK=/dev/log ssh -G db1"));
    ws1_agent.daemon.signal("STOP");
    assert!(!uses_our_agent("ssh -G db1"));
    ws1_agent.daemon.signal("CONT");

    // With no PAM or no module to spend it, a ticket is declined.
    db1.write("/etc/ssh/sshd_config.d/pam.conf", "UsePAM no\n");
    ws1.sh_as("alice", "ssh -o BatchMode=yes db1 true").fails_with("Permission denied");
    db1.sh("rm /etc/ssh/sshd_config.d/pam.conf").ok();
    ws1.sh_as("alice", "ssh db1 true").ok();
    db1.sh("rm /usr/lib/*/security/pam_avouch.so").ok();
    ws1.sh_as("alice", "ssh -o BatchMode=yes db1 true").fails_with("Permission denied");

    for agent in [ws1_agent, db1_agent] {
        agent.daemon.kill();
        agent.host.sh("rm -r /var/lib/avouch /run/avouch").ok();
    }
    db1.restart_sshd();
    ws1.trust_host_key(&db1);
    ws1.authorize_key("alice", &db1, "asmith");
    assert_eq!(ws1.sh_as("alice", "ssh asmith@db1 id -un").ok(), "asmith");
    db1.sh("avouch agent uninstall; ! grep -r avouch /etc/ssh /etc/pam.d").ok();
}

#[test]
fn account_names_reach_ssh_config_as_text_or_not_at_all() {
    let Standard { gw, ws1, db1, .. } = standard();
    let expressible = ["Ann.Lee@corp", r"CORP\bob", "o'neil jr", "zoë$", "a#b=c!"];
    let not_as_local = ["*", "alic?", "alice,x", "!x"];
    let not_as_remote = ["%h", "${HOME}", "$(id)", "#a"];
    let as_neither = ["a\" host * #", r"a\", r"a\\b"];

    let mut pairs = Vec::new();
    pairs.extend(expressible.map(|name| (name.to_owned(), format!("{name}2"), true)));
    for (number, name) in not_as_local.into_iter().chain(as_neither).enumerate() {
        pairs.push((name.to_owned(), format!("remote{number}"), false));
    }
    for (number, name) in not_as_remote.into_iter().chain(as_neither).enumerate() {
        pairs.push((format!("local{number}"), name.to_owned(), false));
    }
    for ((local, remote, _), uid) in pairs.iter().zip(3000..) {
        ws1.add_account(local, uid);
        let (local, remote) = (quote(&format!("{local}@ws1")), quote(&format!("{remote}@db1")));
        gw.admin(&format!(
            "user add p{uid}; avouch user link p{uid} {local}; avouch user link p{uid} {remote}"
        ));
    }
    let last = "remote-of-the-last";
    ws1.add_account("last", 4000);
    gw.admin(&format!("user add z; avouch user link z last@ws1; avouch user link z {last}@db1"));
    let user_on_db1 = |account: &str| ws1.sh_as(account, "ssh -G db1 | sed -n 's/^user //p'").ok();
    wait_until("ssh knows of every link", || user_on_db1("last") == last);

    assert_eq!(user_on_db1("alice"), "asmith");
    assert_eq!(user_on_db1("root"), "root");
    for ((local, remote, is_expressible), uid) in pairs.iter().zip(3000..) {
        assert_eq!(&user_on_db1(local), if *is_expressible { remote } else { local });
        if *is_expressible {
            db1.add_account(remote, uid);
            assert_eq!(&ws1.sh_as(local, "ssh db1 id -un").ok(), remote);
        }
    }
}

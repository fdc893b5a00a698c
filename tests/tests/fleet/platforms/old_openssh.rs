//! An ssh that cannot bind an agent to a connection, and an sshd that has no `Include`.

use avouch_tests::{Debian, Standard, wait_until};

use super::fleet_of;

fn tickets(fleet: &Standard) -> usize {
    fleet.gw.events_with(&[("kind", "vouch")]).len()
}

#[test]
fn an_old_ssh_gets_one_ticket_and_forwards_only_the_persons_own_keys() {
    let fleet = fleet_of([Some(Debian::Eleven), None], |_| {});
    let Standard { ws1, db1, .. } = &fleet;
    assert!(ws1.sh("avouch doctor").ok().contains("goes by the host's name alone"));
    ws1.sh_as("alice", "ssh-keygen -qt ed25519 -N '' -C own -f own").ok();
    let master = "ssh -A -o ControlMaster=auto -o ControlPersist=20 -o ControlPath=master db1";
    // The second and the third ask from a process that ssh has forked.
    for ssh in ["ssh -A db1", "ssh -Af db1", &format!("{master} true; {master}")] {
        let (before, script) = (
            tickets(&fleet),
            format!(
                "eval $(ssh-agent) >/dev/null; ssh-add -q own; {ssh} 'ssh-add -l; ssh-add -l' | head -n 2"
            ),
        );
        let listed = ws1.sh_as("alice", &script).ok();
        let own = listed.lines().filter(|it| it.ends_with(" own (ED25519)"));
        assert_eq!((own.count(), tickets(&fleet)), (2, before + 1), "{ssh}: {listed}");
    }

    // A newer ssh on the far side binds the forwarded socket, and nothing has marked it as one.
    let (before, onward) =
        (tickets(&fleet), "ssh -F none -o BatchMode=yes -o StrictHostKeyChecking=no");
    for target in ["alice@ws1", "asmith@db1"] {
        ws1.sh_as("alice", &format!("ssh -A db1 {onward} {target} true"))
            .fails_with("Permission denied");
    }
    assert_eq!(tickets(&fleet), before + 2);
    assert_eq!(ws1.sh_as("alice", "ssh -A db1 ssh ws1 id -un").ok(), "alice");

    // No program but the ssh that has announced itself gets one.
    let before = tickets(&fleet);
    ws1.sh_as(
        "alice",
        "avouch agent announce db1; SSH_AUTH_SOCK=/run/avouch/ssh-agent.sock ssh-add -l; exit",
    )
    .fails();
    db1.add_account("backup2", 2001);
    ws1.authorize_key("alice", db1, "backup2");
    for named in ["-i .ssh/id_ed25519", ""] {
        assert_eq!(ws1.sh_as("alice", &format!("ssh {named} backup2@db1 id -un")).ok(), "backup2");
    }
    assert_eq!(tickets(&fleet), before);

    assert_eq!(ws1.sh_as("alice", "ssh -J db1 ws1 id -un").ok(), "alice");
    ws1.sh_as("alice", "echo 'IdentitiesOnly yes' >.ssh/config; avouch doctor db1 --mend").ok();
    fleet.assert_login_works();
    let (other, before) = (fleet.fleet.host("other"), tickets(&fleet));
    other.start_sshd();
    ws1.trust_host_key(&other);
    let elsewhere = "cp .ssh/config moved; printf 'Host db1\nHostName other\n' >>moved
        ssh -F moved -o BatchMode=yes db1 true";
    ws1.sh_as("alice", elsewhere).fails_with("Permission denied");
    assert_eq!(tickets(&fleet), before);

    fleet.ws1_agent.daemon.kill();
    assert_eq!(ws1.sh_as("alice", "ssh backup2@db1 id -un").ok(), "backup2");
}

#[test]
fn an_old_ssh_shows_no_ticket_to_a_server_with_another_key() {
    let fleet = fleet_of([Some(Debian::Eleven), None], |_| {});
    let (ws1, other) = (&fleet.ws1, fleet.fleet.host("other"));
    other.start_sshd();
    ws1.sh(&format!("sed -i 's/.* db1$/{} db1/' /etc/hosts", other.address())).ok();
    ws1.sh_as("alice", "ssh -o BatchMode=yes db1 true").fails_with("Host key verification failed");
    assert_eq!(tickets(&fleet), 0);
}

/// OpenSSH 8.0 cannot be had here. This makes 8.4's sshd say that it is, and forget `Include`.
const AS_8_0: &str = r"perl -0777 -pi -e 's/OpenSSH_8\.4/OpenSSH_8.0/g; s/\0include\0/\0unknown\0/' /usr/sbin/sshd
    ! /usr/sbin/sshd -t
    sed -i /^Include/d /etc/ssh/sshd_config
    printf 'Match User nobody\n  X11Forwarding no\n' >>/etc/ssh/sshd_config";

#[test]
fn an_sshd_with_no_include_takes_tickets_by_lines_in_its_own_file() {
    let mut before = String::new();
    let fleet = fleet_of([None, Some(Debian::Eleven)], |[_, db1]| {
        assert!(db1.sh(AS_8_0).stderr.contains("Bad configuration option: Include"));
        before = db1.read("/etc/ssh/sshd_config");
    });
    let Standard { gw, db1, .. } = &fleet;
    fleet.assert_login_works();
    db1.sh("avouch doctor; ! test -e /etc/ssh/sshd_config.d/00-avouch.conf").ok();

    // The agent reloads sshd for an edit of its own.
    let ours = || db1.read("/etc/ssh/sshd_config");
    db1.sh("mv /etc/pam.d/sshd away; echo 'session required pam_permit.so' >/etc/pam.d/sshd").ok();
    wait_until("our lines are empty", || !ours().contains("AuthorizedKeysCommand /usr"));
    db1.restart_sshd();
    db1.sh("mv away /etc/pam.d/sshd").ok();
    wait_until("tickets work again", || {
        fleet.ws1.sh_as("alice", "ssh -o BatchMode=yes db1 true").succeeded()
    });

    db1.sh("sed -i 1d /etc/ssh/sshd_config; grep -n BEGIN /etc/ssh/sshd_config | grep ^1:").ok();
    let theirs = "AuthorizedKeysCommand /bin/true\nAuthorizedKeysCommandUser nobody\n";
    db1.write(
        "/etc/ssh/sshd_config",
        ours().replace("UsePAM yes\n", &format!("UsePAM yes\n{theirs}")),
    );
    wait_until("ours give way", || ours().contains("TrustedUserCAKeys"));
    db1.restart_sshd();
    fleet.assert_login_works();
    assert_eq!(gw.events_with(&[("kind", "login"), ("method", "key")]).len(), 0);

    db1.sh("avouch agent uninstall").ok();
    assert_eq!(ours().replace(theirs, ""), before);
}

/// While `/hold` is there, whoever asks sshd for its settings waits, and makes `/held`.
const HOLDS_QUESTIONS: &str = r#"mkdir /opt/bin; mv /usr/sbin/sshd /opt/bin
    printf '%s\n' '#!/bin/sh' 'case "$*" in *-T*) while [ -e /hold ]; do : >/held; sleep 0.1; done; esac' \
        'exec /opt/bin/sshd "$@"' >/usr/sbin/sshd
    chmod +x /usr/sbin/sshd"#;

#[test]
fn an_sshd_with_no_include_that_is_restarted_while_the_agent_edits_its_file_reads_the_edit() {
    let fleet = fleet_of([None, Some(Debian::Eleven)], |[_, db1]| {
        db1.sh(&format!("{AS_8_0}\n{HOLDS_QUESTIONS}")).ok();
    });
    let db1 = &fleet.db1;
    fleet.assert_login_works();
    db1.sh("mv /etc/pam.d/sshd away; echo 'session required pam_permit.so' >/etc/pam.d/sshd").ok();
    wait_until("our lines are empty", || {
        !db1.read("/etc/ssh/sshd_config").contains("AuthorizedKeysCommand /usr")
    });
    db1.restart_sshd();

    db1.sh("touch /hold; mv away /etc/pam.d/sshd").ok();
    wait_until("the agent has found the sshd that runs", || db1.exists("/held"));
    db1.sh("pid=$(cat /run/sshd.pid); while kill $pid; do sleep 0.1; done").ok();
    db1.start_sshd();
    db1.sh("rm /hold").ok();
    wait_until("tickets work again", || {
        fleet.ws1.sh_as("alice", "ssh -o BatchMode=yes db1 true").succeeded()
    });
}

#[test]
fn the_advice_for_an_old_sshd_without_pam_opens_no_passwords() {
    let fleet = avouch_tests::Fleet::new();
    let (gw, db1) = (fleet.gateway("gw"), fleet.host_of(Some(Debian::Eleven), "db1"));
    db1.write(
        "/etc/ssh/sshd_config",
        "Include /etc/ssh/sshd_config.d/*.conf\nPasswordAuthentication no\n",
    );
    let said =
        db1.sh(&format!("avouch agent enroll --install {}", gw.admin("host invite db1"))).fails();
    let lines: Vec<_> = said.split("Put the two lines").nth(1).unwrap().split('`').collect();
    db1.sh(&format!(
        "sed -i '1i {}\\n{}' /etc/ssh/sshd_config; avouch agent install",
        lines[1], lines[3]
    ))
    .ok();
    assert!(db1.sh("sshd -T").ok().contains("kbdinteractiveauthentication no"));
}

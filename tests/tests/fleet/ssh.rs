//! Forwarded logins with stock OpenSSH.

use std::time::Duration;

use avouch_tests::{
    Daemon, Host, Output, Standard, quote, standard, wait_until, wait_until_within,
};

#[test]
fn ssh_lands_in_the_linked_account() {
    let Standard { gw, ws1, .. } = standard();

    assert_eq!(ws1.sh_as("alice", "ssh db1 id -un").ok(), "asmith");

    gw.wait_for_event(&[("kind", "vouch"), ("person", "alice"), ("origin", "alice@ws1")]);
    gw.wait_for_event(&[
        ("kind", "login"),
        ("person", "alice"),
        ("origin", "alice@ws1"),
        ("account", "asmith"),
        ("host", "db1"),
    ]);
}

#[test]
fn a_forwarded_login_sends_without_delay_from_its_start_and_one_by_key_is_left_alone() {
    let Standard { ws1, db1, .. } = standard();
    db1.add_account("backup2", 2001);
    ws1.authorize_key("alice", &db1, "backup2");
    db1.write("no_delay.py", include_str!("programs/no_delay.py"));
    for (host, last) in [(&ws1, 1), (&db1, 2)] {
        host.sh(&format!("ip address add fd00::{last}/64 dev eth0 nodad")).ok();
    }
    ws1.append("/etc/hosts", "fd00::2 db1\n");

    let ways = [("-4 db1", "1"), ("-6 db1", "1"), ("-4 backup2@db1", "0")];
    for (port, (way, expected)) in (2200..).zip(ways) {
        // With no command sshd never sets it, and it listens only after the session has opened.
        let ssh = ws1.spawn_as("alice", "ssh", &format!("exec ssh -N -R {port}:ws1:22 {way}"));
        let listener = format!("ss -Hltnp sport = {port} | grep -Po -m1 'pid=\\K\\d+'");
        wait_until("sshd listens for ssh", || db1.sh(&listener).succeeded());
        let read = format!(
            "pid=$({listener})
            python3 no_delay.py $pid $(ss -Htnp sport = 22 | grep -Po \"pid=$pid,fd=\\K\\d+\" | sed 1q)"
        );
        assert_eq!(db1.sh(&read).ok(), expected, "{way}");
        ssh.kill();
    }
}

#[test]
fn tools_that_run_over_ssh_copy_every_byte_and_say_nothing_extra() {
    let Standard { gw, ws1, db1, .. } = standard();
    // A last login gives the agent something to say, which must not reach these programs.
    ws1.sh_as("alice", "head -c 300000 /dev/urandom >sent; ssh db1 true").ok();

    for script in [
        "scp -q sent db1:a; scp -qO db1:a back",
        "printf 'put sent b\\nget b back\\n' | sftp -qb - db1 >/dev/null",
        "rsync sent db1:c; rsync db1:c back",
        "ssh -J db1 ws1 cat <sent >back",
        "git init -qb main work; cp sent work; git -C work add sent
        git -C work -c user.name=a -c user.email=a@ws1 commit -qm sent
        ssh db1 git init -qb main --bare repo; git -C work push -q db1:repo main
        git clone -q db1:repo clone; cp clone/sent back",
    ] {
        let output = ws1.sh_as("alice", &format!("rm -f back; {script}\ncmp sent back"));
        assert_eq!((output.ok().as_str(), output.stderr.as_str()), ("", ""), "{script}");
    }

    let logins = || gw.events_with(&[("kind", "login"), ("host", db1.name())]).len();
    let before = logins();
    let shared = "ssh -o ControlMaster=auto -o ControlPersist=60 -o ControlPath=~/master db1";
    ws1.sh_as("alice", &format!("{shared} cat <sent >once; {shared} cat <once | cmp sent")).ok();
    assert_eq!(logins(), before + 1);
}

#[test]
fn a_change_of_rule_or_link_reaches_ssh_within_two_seconds() {
    let Standard { gw, ws1, db1, .. } = standard();
    db1.add_account("deploy", 3000);
    db1.add_account("alice2", 3001);
    ws1.sh_as("alice", "ssh deploy@db1 true").fails_with("Permission denied");

    gw.admin("rule add --from ws1 --to db1 --user alice --as deploy");
    assert_eq!(ws1.sh_as("alice", "ssh deploy@db1 id -un").ok(), "deploy");
    gw.wait_for_event(&[("kind", "login"), ("person", "alice"), ("account", "deploy")]);
    assert_eq!(ws1.sh_as("alice", "ssh db1 id -un").ok(), "asmith");

    gw.admin("user unlink alice asmith@db1");
    gw.admin("user link alice alice2@db1");
    wait_until_within(Duration::from_secs(2), "ssh picks the new account", || {
        ws1.sh_as("alice", "ssh -G db1").ok().lines().any(|line| line == "user alice2")
    });
    assert_eq!(ws1.sh_as("alice", "ssh db1 id -un").ok(), "alice2");
    ws1.sh_as("alice", "ssh asmith@db1 true").fails_with("Permission denied");
}

const OWN_AGENT: &str = "export SSH_AUTH_SOCK=~/own.sock";

/// Runs alice's own agent. Its one key, which is in no file, opens `account` on `server`.
fn own_agent(ws1: &Host, server: &Host, account: &str) -> Daemon {
    let agent = ws1.spawn_as("alice", "ssh-agent", "exec ssh-agent -D -a ~/own.sock");
    agent.wait_until_ready("test -S /home/alice/own.sock");
    ws1.authorize_key("alice", server, account);
    with_own_agent(ws1, "ssh-add -q; rm .ssh/id_ed25519*").ok();
    agent
}

fn with_own_agent(ws1: &Host, script: &str) -> Output {
    ws1.sh_as("alice", &format!("{OWN_AGENT}\n{script}"))
}

#[test]
fn a_persons_own_agent_keeps_working_and_cannot_get_in_the_way() {
    let Standard { gw, ws1, db1, .. } = standard();
    db1.add_account("legacy", 3000);
    let agent = own_agent(&ws1, &db1, "legacy");
    let lands_in = |target| with_own_agent(&ws1, &format!("ssh {target} id -un")).ok();

    assert_eq!(lands_in("legacy@db1"), "legacy");
    gw.wait_for_event(&[("kind", "login"), ("account", "legacy"), ("method", "key")]);

    // More keys than sshd's MaxAuthTries of 6.
    with_own_agent(
        &ws1,
        "for n in {1..9}; do ssh-keygen -qt ed25519 -N '' -f k$n; done; ssh-add -q k?",
    )
    .ok();
    assert_eq!(lands_in("db1"), "asmith");

    ws1.sh_as("alice", r"printf '#!/bin/sh\necho word\n' >typist; chmod +x typist").ok();
    with_own_agent(&ws1, "SSH_ASKPASS=./typist SSH_ASKPASS_REQUIRE=force ssh-add -x").ok();
    assert_eq!(lands_in("db1"), "asmith");
    agent.signal("STOP");
    assert_eq!(lands_in("db1"), "asmith");
    agent.kill();
    assert_eq!(lands_in("db1"), "asmith");
}

#[test]
fn agent_forwarding_gives_the_far_side_own_keys_and_never_a_ticket() {
    let Standard { gw, ws1, db1, .. } = standard();
    ws1.add_account("legacy", 3000);
    let _agent = own_agent(&ws1, &ws1, "legacy");
    let own_keys = with_own_agent(&ws1, "ssh-add -L").ok();
    let onward = |target| format!("ssh -A db1 ssh -o IdentityAgent=SSH_AUTH_SOCK {target} id -un");

    assert_eq!(with_own_agent(&ws1, "ssh -A db1 ssh-add -L").ok(), own_keys);
    assert_eq!(with_own_agent(&ws1, &onward("legacy@ws1")).ok(), "legacy");
    with_own_agent(&ws1, &onward("alice@ws1")).fails_with("Permission denied");
    assert!(gw.events_with(&[("kind", "vouch"), ("host", "ws1")]).is_empty());

    // db1 vouches for its own account, and relays to the forwarded agent in its turn.
    assert_eq!(with_own_agent(&ws1, "ssh -A db1 ssh ws1 id -un").ok(), "alice");
    assert_eq!(with_own_agent(&ws1, "ssh -A db1 ssh legacy@ws1 id -un").ok(), "legacy");
    gw.wait_for_event(&[("kind", "vouch"), ("origin", &format!("asmith@{}", db1.name()))]);

    let shared = "ssh -A -o ControlMaster=auto -o ControlPersist=60 -o ControlPath=~/master db1";
    assert_eq!(with_own_agent(&ws1, &format!("{shared} true; {shared} ssh-add -L")).ok(), own_keys);
}

#[test]
fn the_agent_never_lends_one_accounts_keys_to_another() {
    let Standard { ws1, db1, .. } = standard();
    ws1.add_account("mallory", 1001);
    let _agent = own_agent(&ws1, &db1, "asmith");
    let list = |account, own: &str| {
        let client = quote(include_str!("programs/socket_client.py"));
        ws1.sh_as(account, &format!("SSH_AUTH_SOCK={own} python3 -c {client} count-keys")).ok()
    };

    assert_eq!(list("alice", "/home/alice/own.sock"), "1");
    assert_eq!(list("mallory", "/home/alice/own.sock"), "0");
    assert_eq!(list("root", "/run/avouch/ssh-agent.sock"), "0");
}

#[test]
fn ssh_to_a_host_outside_the_fleet_is_untouched() {
    let Standard { fleet, gw, ws1, .. } = standard();
    let outside = fleet.host("outside");
    outside.add_account("alice", 1000);
    outside.start_sshd();
    ws1.trust_host_key(&outside);
    let _agent = own_agent(&ws1, &outside, "alice");

    assert_eq!(with_own_agent(&ws1, "ssh outside hostname").ok(), "outside");
    assert!(gw.events_with(&[("origin", "alice@ws1")]).is_empty());

    let settings = with_own_agent(&ws1, "ssh -G outside").ok();
    ws1.sh("avouch agent uninstall").ok();
    assert_eq!(with_own_agent(&ws1, "ssh -G outside").ok(), settings);
}

#[test]
fn a_persons_own_key_works_with_the_gateway_or_either_agent_away() {
    let Standard { gw, ws1, db1, ws1_agent, db1_agent, .. } = standard();
    let _agent = own_agent(&ws1, &db1, "asmith");
    let by_key = || assert_eq!(with_own_agent(&ws1, "ssh db1 id -un").ok(), "asmith");

    for agent in [&ws1_agent, &db1_agent] {
        agent.daemon.stop();
        by_key();
        agent.start();
    }
    ws1_agent.daemon.signal("STOP");
    by_key();
    ws1_agent.daemon.signal("CONT");

    gw.daemon.signal("STOP");
    ws1.sh_as("alice", "timeout 3.5 avouch ticket db1 --service ssh").fails_with("unavailable");
    by_key();
    gw.daemon.kill();
    by_key();
    ws1.sh_as("alice", "ssh db1 true").fails_with("Permission denied");

    gw.start();
    assert_eq!(ws1.sh_as("alice", "ssh db1 id -un").ok(), "asmith");
}

#[test]
fn directory_names_and_large_uids_work_end_to_end() {
    let Standard { gw, ws1, db1, ws1_agent, .. } = standard();
    let long = "a-name-of-well-over-thirty-two-bytes.in.all";
    let pairs = [("Ann.Lee@corp.example", r"CORP\ann"), ("zoë", "ws$"), (long, "Zoë@corp")];

    for ((local, remote), uid) in pairs.into_iter().zip(4_000_000_000..) {
        ws1.add_account(local, uid);
        db1.add_account(remote, uid - 1_000_000_000);
        gw.admin(&format!("user add p{uid}"));
        gw.admin(&format!("user link p{uid} {}@ws1", quote(local)));
        gw.admin(&format!("user link p{uid} {}@db1", quote(remote)));
        ws1_agent.wait_until_in_step();

        assert_eq!(ws1.sh_as(local, "ssh db1 id -un").ok(), remote);
        let origin = format!("{local}@ws1");
        gw.wait_for_event(&[("kind", "login"), ("origin", &origin), ("account", remote)]);
    }
}

#[test]
fn an_account_that_only_nss_knows_works_and_its_hanging_lookup_delays_no_one_else() {
    const DIRECTORY: &str = "/var/lib/extrausers/passwd";
    let Standard { gw, ws1, ws1_agent, .. } = standard();
    ws1.write(DIRECTORY, "remote:x:70000:70000::/tmp:/bin/bash\n");
    ws1.sh("sed -i 's/^passwd:.*/passwd: files extrausers/' /etc/nsswitch.conf").ok();
    gw.admin("user link alice remote@ws1");
    ws1_agent.wait_until_in_step();
    assert_eq!(ws1.sh_as("remote", "ssh db1 id -un").ok(), "asmith");

    // Opening a pipe that no one writes to hangs as a dead directory server does. It is all one
    // script, because the harness and setpriv would hang too.
    let script = format!(
        r#"as() {{ python3 -c 'import os, sys; os.setgid(int(sys.argv[1])); os.setuid(int(sys.argv[1])); os.execvp(sys.argv[2], sys.argv[2:])' "$@"; }}
        mv {DIRECTORY} /root/entries; mkfifo -m 0644 {DIRECTORY}
        as 70000 avouch whoami || as 1000 ssh db1 id -un
        exec 3<>{DIRECTORY}; mv /root/entries {DIRECTORY}"#
    );
    let output = ws1.script(&script).without_login().run();
    assert!(output.ok() == "asmith" && output.stderr.contains("lookup-failed"), "{output}");
    wait_until("the account is known again", || ws1.sh_as("remote", "avouch whoami").succeeded());
    assert!(gw.events_with(&[("kind", "refused")]).is_empty());
}

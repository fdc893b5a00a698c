//! `avouch-hook`, which ssh and sshd run.

use avouch_tests::{Standard, standard};

const HOOK: &str = "/usr/bin/avouch-hook";

#[test]
fn install_takes_only_a_hook_program_that_is_sound() {
    let Standard { db1, .. } = &standard();
    db1.sh(&format!("cp {HOOK} kept")).ok();
    let older = format!("printf '#!/bin/sh\\necho avouch-hook 0.0.1\\n' >{HOOK}");
    for (spoil, why) in [
        (format!("chmod g+w {HOOK}"), "others than root can write"),
        (format!("chown nobody {HOOK}"), "others than root can write"),
        (format!("chmod o-x {HOOK}"), "closed to other accounts"),
        (older, "it is not of version"),
        (format!("rm {HOOK}"), "No such file"),
    ] {
        db1.sh(&format!("install -m 0755 kept {HOOK}; {spoil}")).ok();
        db1.sh("avouch agent install").fails_with(why);
    }
}

#[test]
fn keys_still_work_in_the_moment_that_the_hook_program_is_gone() {
    let Standard { ws1, db1, ws1_agent, db1_agent, .. } = &standard();
    ws1.trust_host_key(db1);
    ws1.authorize_key("alice", db1, "asmith");
    for agent in [db1_agent, ws1_agent] {
        agent.daemon.kill();
        agent.host.sh(&format!("rm {HOOK}")).ok();
        assert_eq!(ws1.sh_as("alice", "ssh -o BatchMode=yes db1 id -un").ok(), "asmith");
    }
}

#[test]
fn the_hook_program_does_nothing_but_the_commands_of_ssh_and_sshd() {
    let Standard { ws1, .. } = &standard();
    ws1.sh_as("alice", "avouch-hook agent covers db1").ok();
    ws1.sh("avouch-hook --dir /nowhere agent covers db1").fails();
    ws1.sh("avouch-hook agent uninstall").fails_with("no command");
    ws1.sh("avouch-hook agent keys one two").fails_with("four arguments");
    assert_eq!(ws1.sh("avouch-hook host list 2>/dev/null || echo $?").ok(), "2");
}

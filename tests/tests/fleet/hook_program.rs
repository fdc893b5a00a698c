//! `avouch-hook`, which ssh and sshd run in place of `avouch` wherever a sound one is beside it.

use avouch_tests::{Agent, Standard, standard};

const HOOK: &str = "/usr/bin/avouch-hook";

/// Every program of ours that the host's ssh and sshd are set to run.
fn programs(agent: &Agent) -> String {
    let settings = "/etc/ssh/ssh_config /var/lib/avouch/agent/ssh/sshd_config";
    agent.host.sh(&format!("grep -ho '/usr/bin/avouch[-a-z]*' {settings} | sort -u")).ok()
}

#[test]
fn logins_run_the_hook_program_while_it_is_sound_and_avouch_itself_while_it_is_not() {
    let Standard { ws1, db1, ws1_agent, db1_agent, .. } = &standard();
    let expect_after = |script: &str, program: &str| {
        for agent in [ws1_agent, db1_agent] {
            agent.host.sh(script).ok();
            agent.restart();
            agent.wait_until_in_step();
            assert_eq!(programs(agent), program, "after {script}");
        }
        assert_eq!(ws1.sh_as("alice", "ssh -o BatchMode=yes db1 id -un").ok(), "asmith");
        db1.sh("avouch doctor").ok();
        db1.sh("avouch agent install").ok()
    };
    let restore = format!("install -m 0755 kept {HOOK}");
    assert!(!expect_after(&format!("cp {HOOK} kept"), HOOK).contains("not used"));

    let older = format!("printf '#!/bin/sh\\necho avouch-hook 0.0.1\\n' >{HOOK}");
    for (spoil, why) in [
        (format!("chmod g+w {HOOK}"), "others than root can write"),
        (format!("chown nobody {HOOK}"), "others than root can write"),
        (format!("chmod o-x {HOOK}"), "closed to other accounts"),
        (older, "it is not of version"),
    ] {
        let said = expect_after(&format!("{restore}; {spoil}"), "/usr/bin/avouch");
        assert!(said.contains("avouch-hook is not used") && said.contains(why), "{said}");
    }
    assert!(!expect_after(&format!("rm {HOOK}"), "/usr/bin/avouch").contains("not used"));
    expect_after(&restore, HOOK);
}

#[test]
fn keys_still_work_in_the_moment_that_the_hook_program_is_gone() {
    let Standard { ws1, db1, ws1_agent, db1_agent, .. } = &standard();
    ws1.trust_host_key(db1);
    ws1.authorize_key("alice", db1, "asmith");
    for agent in [db1_agent, ws1_agent] {
        agent.daemon.kill();
        agent.host.sh(&format!("rm {HOOK}")).ok();
        assert_eq!(programs(agent), HOOK);
        assert_eq!(ws1.sh_as("alice", "ssh -o BatchMode=yes db1 id -un").ok(), "asmith");
    }
}

#[test]
fn the_hook_program_does_nothing_but_the_commands_of_ssh_and_sshd() {
    let Standard { ws1, .. } = &standard();
    ws1.sh_as("alice", "avouch-hook agent alive").ok();
    ws1.sh("avouch-hook --dir /nowhere agent alive").fails();
    ws1.sh("avouch-hook agent uninstall").fails_with("no command");
    ws1.sh("avouch-hook agent keys one two").fails_with("four arguments");
    assert_eq!(ws1.sh("avouch-hook host list 2>/dev/null || echo $?").ok(), "2");
}

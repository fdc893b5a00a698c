//! The module as a guest in other programs, with an agent that misbehaves on request.

use std::time::Duration;

use avouch_tests::{Daemon, Fleet, Host, Output};

const PASSWORD: &str = "correct-horse";

/// The lines that `install` writes, before a check that is quick enough to run a thousand times.
const STACK: &str = "\
    auth [ignore=ignore default=die] pam_avouch.so turn dir=/run/mock
    auth requisite pam_exec.so quiet expose_authtok /bin/true
    auth required pam_succeed_if.so quiet user = alice
    account [ignore=ignore default=die] pam_avouch.so dir=/run/mock
    account required pam_permit.so
    session [ignore=ignore default=die] pam_avouch.so dir=/run/mock
    session required pam_permit.so\n";

fn host_with_mock_agent() -> (Host, Daemon) {
    let host = Fleet::new().host("ws1");
    host.add_account("alice", 1000);
    host.write("/etc/pam.d/guest", STACK);
    host.write("/etc/pam.d/other", "");
    host.write("/run/mock/mode", "grant");
    host.write("/run/mock_agent.py", include_str!("programs/mock_agent.py"));
    let agent = host.spawn("mock agent", "exec python3 /run/mock_agent.py /run/mock");
    agent.wait_until_ready("test -e /run/mock/requests");
    (host, agent)
}

fn authenticate(host: &Host, account: &str) -> Output {
    let script = format!("pamtester guest {account} authenticate");
    host.script(&script).stdin(format!("{PASSWORD}\n")).run()
}

#[test]
fn a_faulty_agent_leaves_the_decision_to_the_rest_of_the_stack() {
    let (host, agent) = host_with_mock_agent();
    for mode in ["hang-up", "half", "garbage", "huge"] {
        host.write("/run/mock/mode", mode);
        authenticate(&host, "alice").ok();
        authenticate(&host, "root").fails_with("Authentication failure");
        host.sh("pamtester guest alice acct_mgmt open_session close_session").ok();
    }

    host.write("/run/mock/mode", "silent");
    let silent = authenticate(&host, "alice");
    silent.ok();
    assert!(silent.elapsed < Duration::from_secs(7), "it waited out two deadlines: {silent}");

    host.write("/run/mock/mode", "busy");
    authenticate(&host, "alice").fails_with("The password was not checked");

    agent.kill();
    authenticate(&host, "alice").ok();
    host.sh("rm -r /run/mock").ok();
    authenticate(&host, "alice").ok();
}

#[test]
fn a_caller_that_forks_has_threads_and_unloads_the_module_is_left_as_it_was() {
    let (host, _agent) = host_with_mock_agent();
    host.write("/run/pam_caller.py", include_str!("programs/pam_caller.py"));

    host.sh(&format!("python3 /run/pam_caller.py guest alice {PASSWORD}")).ok();

    let requests = host.read("/run/mock/requests");
    assert_eq!(requests.matches("outcome").count(), 1081);
    assert!(!requests.contains(PASSWORD));
}

#[test]
fn cron_and_a_cancelled_prompt_never_reach_the_agent() {
    let (host, _agent) = host_with_mock_agent();
    host.write("/etc/pam.d/cron", STACK);
    host.write("/run/mock/agent/locks", "0 4294967295 jobs alice\n");

    let cron = host.sh("pamtester cron alice acct_mgmt open_session close_session");
    assert!(cron.ok().lines().all(|line| line.starts_with("pamtester:")), "{cron}");
    let cancelled = host.sh("pamtester guest root authenticate </dev/null");
    cancelled.fails_with("Password:");
    assert_eq!(host.read("/run/mock/requests"), "");

    host.sh("pamtester guest alice acct_mgmt").fails_with("locked out");
    assert!(host.read("/run/mock/requests").contains("turned_away"));
}

#[test]
fn the_module_alone_admits_no_one() {
    let (host, _agent) = host_with_mock_agent();
    let line = |step| format!("auth sufficient pam_avouch.so {step} dir=/run/mock\n");
    host.write("/etc/pam.d/guest", ["turn", "accept", "accepted", "misspelt"].map(line).concat());

    authenticate(&host, "alice").fails_with("Permission denied");
}

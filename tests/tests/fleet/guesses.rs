//! One budget of password guesses for the whole fleet.

use std::net::Ipv4Addr;
use std::thread;
use std::time::Duration;

use avouch_tests::{Agent, Attempt, Fleet, Gateway, Host, Output, wait_until};

const RIGHT: &str = "correct-horse";

/// One failure outlasts the test, so what follows it does not depend on the machine's speed.
const LONG_WAITS: &str = "first_wait = '10m'\nlongest_wait = '10m'\n";

const TOLD_TO_WAIT: &str = "Too many failed attempts. Try again in";

/// Servers `db1`… on which the person alice is `asmith`, and a machine outside the fleet.
struct Target {
    gw: Gateway,
    outside: Host,
    servers: Vec<Agent>,
}

impl Target {
    /// `limits` are lines of `gateway.toml`.
    fn new(servers: usize, limits: &str) -> Self {
        let fleet = Fleet::new();
        let (gw, outside) = (fleet.host("gw"), fleet.host("outside"));
        gw.sh("avouch gateway init --name gw").ok();
        gw.write("/etc/avouch/gateway.toml", format!("[limits]\n{limits}"));
        let gw = Gateway::run(&gw);
        gw.admin("user add alice");
        gw.admin("rule add --from '*' --to '*'");
        let servers: Vec<_> =
            (1..=servers).map(|n| server(&gw, &fleet.host(&format!("db{n}")))).collect();
        servers.iter().for_each(Agent::wait_until_in_step);
        Self { gw, outside, servers }
    }

    fn db1(&self) -> &Host {
        &self.servers[0].host
    }

    /// The passwords that reached the real check anywhere in the fleet.
    fn checks(&self) -> Vec<(f64, String)> {
        self.servers.iter().flat_map(|server| server.host.password_checks()).collect()
    }

    /// Gives how many of the attempts were checked.
    #[track_caller]
    fn assert_checked_a_second_apart(&self, attempts: &[Attempt]) -> usize {
        let is_theirs = |source: &str| attempts.iter().any(|it| it.source.to_string() == source);
        let theirs = self.checks().into_iter().filter(|(_, source)| is_theirs(source));
        let mut times: Vec<_> = theirs.map(|(time, _)| time).collect();
        times.sort_by(f64::total_cmp);
        assert!(times.len() >= 2, "too few guesses were checked to tell: {times:?}");
        assert!(times.windows(2).all(|pair| pair[1] - pair[0] >= 1.0), "{times:?}");
        times.len()
    }

    /// The attempts in the audit's events of this kind.
    fn audited(&self, kind: &str) -> usize {
        let events = self.gw.events_with(&[("kind", kind)]);
        events.iter().map(|event| event["count"].as_u64().unwrap_or(1) as usize).sum()
    }

    /// Runs `attempt`, and asserts that its password was checked and found wrong.
    #[track_caller]
    fn fails_checked(&self, attempt: impl FnOnce() -> Output) {
        let before = self.checks().len();
        attempt().fails();
        assert_eq!(self.checks().len(), before + 1);
    }

    /// Runs `attempt`, and asserts that it was told to wait and that its password was not checked.
    #[track_caller]
    fn is_throttled(&self, attempt: impl FnOnce() -> Output) {
        let before = self.checks().len();
        attempt().fails_with(TOLD_TO_WAIT);
        assert_eq!(self.checks().len(), before);
    }

    /// What a server on db1 would ask of PAM for a client with this address.
    fn claimed_from(&self, source: &str, account: &str, password: &str) -> Output {
        self.typing(
            "root",
            &format!("pamtester -I rhost={source} other {account} authenticate"),
            password,
        )
    }

    fn typing(&self, account: &str, script: &str, password: &str) -> Output {
        self.db1().script(script).account(account).stdin(format!("{password}\n")).run()
    }

    fn unlock_screen(&self, password: &str) -> Output {
        self.typing("asmith", "pamtester xscreensaver asmith authenticate", password)
    }

    fn ssh(&self, source: Ipv4Addr, target: &str, password: &str) -> Output {
        self.outside.try_password(source, target, password)
    }
}

fn server(gw: &Gateway, host: &Host) -> Agent {
    for (account, uid) in [("asmith", 2000), ("bob", 2001), ("carol", 2002)] {
        host.add_account(account, uid);
        host.set_password(account, RIGHT);
    }
    host.allow_password_prompts();
    host.start_sshd();
    let agent = gw.enroll(host);
    host.record_password_checks();
    gw.admin(&format!("user link alice asmith@{}", host.name()));
    agent
}

fn fifty(attempt: impl Fn(usize, String) -> Attempt) -> Vec<Attempt> {
    (0..50).map(|n| attempt(n, format!("db{}", n % 3 + 1))).collect()
}

#[test]
fn fifty_open_prompts_on_three_hosts_are_checked_a_second_apart_unless_they_are_right() {
    let fleet = Target::new(3, "");
    let (outside, office) = (&fleet.outside, fleet.outside.address());

    let right = fifty(|_, host| Attempt::new(office, &format!("asmith@{host}"), RIGHT));
    assert_eq!(outside.try_passwords_at_once(&right), 50);
    assert_eq!((fleet.checks().len(), fleet.audited("failure")), (50, 0));

    let bots = fifty(|_, host| Attempt::new(outside.add_address(), &format!("asmith@{host}"), "x"));
    thread::scope(|scope| {
        let guessing = scope.spawn(|| outside.try_passwords_at_once(&bots));
        while fleet.checks().len() == 50 && !guessing.is_finished() {
            thread::sleep(Duration::from_millis(100));
        }
        fleet.db1().sh_as("asmith", "ssh db2 true").ok();
        fleet.ssh(office, "asmith@db1", RIGHT).ok();
        assert_eq!(guessing.join().unwrap(), 0);
    });
    let of_one_name = fleet.assert_checked_a_second_apart(&bots);

    let source = outside.add_address();
    let names = fifty(|n, host| Attempt::new(source, &format!("name{n}@{host}"), "x"));
    assert_eq!(outside.try_passwords_at_once(&names), 0);
    let checked = of_one_name + fleet.assert_checked_a_second_apart(&names);

    wait_until("every guess is in the audit", || fleet.audited("throttled") >= 100 - checked);
    assert_eq!((fleet.audited("failure"), fleet.audited("throttled")), (checked, 100 - checked));
}

#[test]
fn strangers_use_up_their_own_turns_and_never_the_owners() {
    let fleet = Target::new(2, LONG_WAITS);
    let (db1, outside) = (fleet.db1(), &fleet.outside);
    let (home, bot, other_bot) = (outside.address(), outside.add_address(), outside.add_address());
    fleet.ssh(home, "asmith@db1", RIGHT).ok();

    fleet.fails_checked(|| fleet.ssh(bot, "asmith@db1", "wrong"));
    let assert_strangers_wait = || {
        fleet.is_throttled(|| fleet.ssh(other_bot, "asmith@db2", RIGHT));
        fleet.is_throttled(|| fleet.ssh(bot, "bob@db2", RIGHT));
    };
    assert_strangers_wait();
    fleet.is_throttled(|| fleet.typing("bob", "su asmith -c true", RIGHT));

    // With ten minutes to wait, any of these that was held would be refused.
    db1.sh_as("asmith", "ssh db2 true").ok();
    fleet.ssh(home, "asmith@db1", RIGHT).ok();
    fleet.typing("root", "pamtester -I tty=tty1 login asmith authenticate", RIGHT).ok();
    fleet.unlock_screen(RIGHT).ok();
    fleet.ssh(other_bot, "bob@db1", RIGHT).ok();

    // Nothing that succeeds without a password clears a failure, even on the same port.
    outside.authorize_key("root", db1, "asmith");
    outside.trust_host_key(db1);
    outside.sh(&format!("ssh -b {bot} asmith@db1 true")).ok();
    let password_then_key =
        "-o PreferredAuthentications=password,publickey -o NumberOfPasswordPrompts=1";
    outside
        .sh(&format!("sshpass -p {RIGHT} ssh -b {bot} {password_then_key} asmith@db1 true"))
        .ok();
    db1.write("/etc/sudoers.d/asmith", "asmith ALL=(ALL) NOPASSWD: ALL\n");
    db1.sh_as("asmith", "sudo true").ok();
    db1.sh("pamtester cron asmith acct_mgmt open_session close_session").ok();
    fleet.gw.wait_for_event(&[("kind", "login"), ("service", "sudo")]);
    assert_strangers_wait();

    fleet.gw.daemon.kill();
    fleet.gw.start();
    // Restarted agents and a host that saw no failure: only the gateway can remember it.
    fleet.servers.iter().for_each(Agent::restart);
    assert_strangers_wait();

    let listed = fleet.gw.admin("limit list");
    assert!(listed.contains("alice") && listed.contains(&bot.to_string()), "{listed}");
    fleet.gw.admin("limit clear --user alice");
    fleet.ssh(other_bot, "asmith@db2", RIGHT).ok();
    fleet.is_throttled(|| fleet.ssh(bot, "bob@db2", RIGHT));
    fleet.gw.admin(&format!("limit clear --port {bot}"));
    fleet.ssh(bot, "bob@db2", RIGHT).ok();
}

#[test]
fn a_port_is_the_same_however_it_is_spelt_unless_the_settings_share_it() {
    let settings = "trusted_networks = ['198.51.100.0/24']\nshared_addresses = ['203.0.113.7']";
    let fleet = Target::new(1, &format!("{LONG_WAITS}{settings}"));
    let source = fleet.outside.address();
    fleet.db1().write("/etc/ssh/sshd_config.d/dns.conf", "UseDNS yes\n");
    fleet.db1().restart_sshd();

    // A prompt that is cancelled, or left until the client goes, is no guess.
    fleet
        .db1()
        .sh(&format!("pamtester -I rhost={source} other bob authenticate </dev/null"))
        .fails();
    let leave = "printf '#!/bin/sh\\nkill $PPID' >leave; chmod +x leave
        SSH_ASKPASS=./leave SSH_ASKPASS_REQUIRE=force ssh -o StrictHostKeyChecking=no bob@db1";
    fleet.outside.sh(leave).fails();

    fleet.fails_checked(|| fleet.ssh(source, "bob@db1", "wrong"));
    fleet.gw.wait_for_event(&[("kind", "failure"), ("port", &source.to_string())]);
    assert!(fleet.db1().syslog().contains("rhost=outside"), "sshd gave PAM no name");
    fleet.is_throttled(|| fleet.claimed_from(&format!("::ffff:{source}"), "carol", RIGHT));

    fleet.fails_checked(|| fleet.claimed_from("2001:db8::1", "nobody", "wrong"));
    fleet.is_throttled(|| fleet.claimed_from("2001:DB8:0:0:ffff::2", "carol", RIGHT));
    fleet.claimed_from("2001:db8:0:1::1", "carol", RIGHT).ok();

    // Strangers have spent bob's turns, but a trusted network is familiar from the first.
    fleet.is_throttled(|| fleet.claimed_from("203.0.113.1", "bob", RIGHT));
    fleet.claimed_from("198.51.100.1", "bob", RIGHT).ok();

    fleet.fails_checked(|| fleet.claimed_from("203.0.113.7", "asmith", "wrong"));
    fleet.claimed_from("203.0.113.7", "carol", RIGHT).ok();
    fleet.is_throttled(|| fleet.claimed_from("203.0.113.7", "asmith", RIGHT));
    wait_until("the failures are in the audit", || fleet.audited("failure") >= 3);
    assert_eq!(fleet.audited("failure"), 3);
}

#[test]
fn sudo_and_screen_lockers_are_limited_and_an_unprivileged_server_goes_on_working() {
    let fleet = Target::new(1, LONG_WAITS);
    let db1 = fleet.db1();
    db1.write("/etc/sudoers.d/bob", "Defaults passwd_tries=1\nbob ALL=(ALL) ALL\n");

    fleet.fails_checked(|| fleet.typing("bob", "sudo -k -S true", "wrong"));
    fleet.is_throttled(|| fleet.typing("bob", "sudo -k -S true", RIGHT));
    // A new pseudo-terminal is no new port.
    fleet.is_throttled(|| {
        fleet.typing("bob", &format!("script -qec 'echo {RIGHT} | sudo -k -S true' /dev/null"), "")
    });

    fleet.fails_checked(|| fleet.unlock_screen("wrong"));
    fleet.is_throttled(|| fleet.unlock_screen(RIGHT));

    db1.add_account("mail-server", 500);
    db1.sh("gpasswd -a mail-server shadow").ok();
    let imap = |password| {
        fleet.typing(
            "mail-server",
            "pamtester -I rhost=198.51.100.1 imap carol authenticate",
            password,
        )
    };
    fleet.fails_checked(|| imap("wrong"));
    imap(RIGHT).ok();

    db1.write("/etc/avouch/agent.toml", "services.imap.account = 'mail-server'\n");
    fleet.servers[0].restart();
    fleet.fails_checked(|| imap("wrong"));
    fleet.is_throttled(|| imap(RIGHT));
}

#[test]
fn without_a_gateway_the_host_limits_alone_and_reports_later_exactly_once() {
    let fleet = Target::new(2, LONG_WAITS);
    let (agent, outside) = (&fleet.servers[0], &fleet.outside);
    let (home, bot, other_bot) = (outside.address(), outside.add_address(), outside.add_address());
    fleet.ssh(home, "asmith@db1", RIGHT).ok();
    fleet.gw.wait_for_event(&[("kind", "logout")]);
    fleet.gw.daemon.stop();

    fleet.fails_checked(|| fleet.ssh(bot, "asmith@db1", "wrong"));
    fleet.is_throttled(|| fleet.ssh(other_bot, "asmith@db1", RIGHT));
    fleet.is_throttled(|| fleet.ssh(bot, "bob@db1", RIGHT));
    fleet.ssh(home, "asmith@db1", RIGHT).ok();
    fleet.unlock_screen(RIGHT).ok();

    // With no agent either, the host's own passwords decide.
    agent.daemon.kill();
    fleet.fails_checked(|| fleet.ssh(bot, "carol@db1", "wrong"));
    fleet.ssh(bot, "carol@db1", RIGHT).ok();
    fleet.unlock_screen(RIGHT).ok();

    agent.daemon.start();
    agent.daemon.wait_until_ready(
        "test -S /run/avouch/agent.sock && avouch agent status --json | grep -q host",
    );
    fleet.is_throttled(|| fleet.ssh(other_bot, "asmith@db1", RIGHT));

    fleet.gw.start();
    fleet.servers.iter().for_each(Agent::wait_until_in_step);
    fleet.gw.wait_for_event(&[
        ("kind", "failure"),
        ("person", "alice"),
        ("port", &bot.to_string()),
    ]);
    fleet.is_throttled(|| fleet.ssh(other_bot, "asmith@db2", RIGHT));

    // Reports arrive in order, so any repeat after this restart would come before bob's login.
    agent.restart();
    fleet.ssh(home, "bob@db1", RIGHT).ok();
    fleet.gw.wait_for_event(&[("kind", "login"), ("account", "bob")]);
    assert_eq!(fleet.audited("failure"), 1);
    assert_eq!(fleet.gw.events_with(&[("kind", "login"), ("person", "alice")]).len(), 2);
}

#[test]
fn prompts_that_a_module_makes_by_itself_gain_a_guesser_nothing() {
    let fleet = Target::new(1, LONG_WAITS);
    let db1 = fleet.db1();
    db1.sh("(umask 077; echo 'HOTP asmith - 00' >/etc/users.oath)
        sed -i '/pam_avouch.so turn/a auth sufficient pam_oath.so usersfile=/etc/users.oath' /etc/pam.d/common-auth")
        .ok();
    // Both have their prompt before the first is answered. The second's code is right.
    let guess = |name: &str| {
        format!(
            "mkfifo {name}; pamtester -I rhost=198.51.100.1 imap asmith authenticate <>{name} &>{name}.log &"
        )
    };
    let script = format!(
        "{} {} exec 3>first 4>second
        until grep -qi one-time first.log && grep -qi one-time second.log; do sleep 0.1; done
        printf '000000\\nwrong\\n' >&3; wait %1 || true
        oathtool -c 0 00 >&4; wait %2",
        guess("first"),
        guess("second")
    );
    db1.sh(&script).fails();
    assert!(db1.read("/root/second.log").contains(TOLD_TO_WAIT));
    fleet.gw.admin("limit clear --all");
    db1.sh("oathtool -c 0 00 | pamtester imap asmith authenticate").ok();
}

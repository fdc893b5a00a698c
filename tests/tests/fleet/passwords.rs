//! Avouch passwords and one-time codes, on real sshd, login and passwd.

use std::time::Duration;

use avouch_tests::{Host, Output, Standard, quote, standard_with, wait_for, wait_until};

const QUICK: &str = "[passwords]\nhash_time = '0s'\nhash_memory_mib = 19\n";
const BY_PASSWORD: &str = "ssh -tt -o NumberOfPasswordPrompts=1 -o PubkeyAuthentication=no";

/// Passwords are on for db1, where `rescue` has a local one.
fn with_passwords(settings: &str) -> Standard {
    let fleet = standard_with(&format!("{QUICK}{settings}"));
    let Standard { gw, ws1, db1, .. } = &fleet;
    let enable = || gw.try_admin("password enable db1 --emergency rescue");
    db1.allow_password_prompts();
    db1.restart_sshd();
    db1.add_account("rescue", 3000);
    wait_until("it wants a password", || enable().fails().contains("no usable password"));
    db1.set_password("rescue", "local");
    wait_until("it wants the wiring", || enable().fails().contains("--passwords"));
    db1.sh("avouch agent install --passwords").ok();
    wait_until("passwords are on", || enable().succeeded());
    fleet.db1_agent.wait_until_in_step();
    [ws1, db1]
        .into_iter()
        .for_each(|host| host.write("/opt/typist.py", include_str!("programs/typist.py")));
    fleet
}

fn typing(variables: &str, command: &str) -> String {
    format!("{variables} python3 /opt/typist.py {command}")
}

fn ssh(from: &Host, target: &str, variables: &str) -> Output {
    from.sh(&typing(variables, &format!("{BY_PASSWORD} {target}")))
}

#[track_caller]
fn new_password(output: &Output) -> String {
    let after =
        output.stdout.split_once("Your new password is: ").unwrap_or_else(|| panic!("{output}")).1;
    assert!(after.contains("Your password is changed."), "{output}");
    after.split_whitespace().next().unwrap().into()
}

#[test]
fn a_reset_password_is_changed_at_its_first_use_by_every_way_in_and_no_host_keeps_it() {
    let fleet = with_passwords("");
    let Standard { gw, ws1, db1, .. } = &fleet;
    db1.set_password("asmith", "stale");
    let mut used = Vec::new();
    for (host, command) in [
        (ws1, format!("{BY_PASSWORD} -o PreferredAuthentications=keyboard-interactive asmith@db1")),
        (ws1, format!("{BY_PASSWORD} -o PreferredAuthentications=password asmith@db1")),
        (db1, "login asmith".into()),
    ] {
        let initial = gw.admin("password reset alice --label SECRET");
        fleet.assert_login_works();
        let output = host.sh(&typing(&format!("OLD={initial}"), &command));
        assert!(output.stdout.contains("expired") && output.stdout.contains("SECRET"), "{output}");
        let password = new_password(&output);
        assert!(
            host.sh(&typing(&format!("OLD={password}"), &command)).ok().contains("in as asmith")
        );
        used.extend([initial, password]);
    }
    for command in ["passwd", "avouch password change"] {
        let change = |variables: &str| {
            db1.sh_as(
                "asmith",
                &typing(&format!("OLD={} {variables}", used.last().unwrap()), command),
            )
        };
        change("NEW=my-own-idea-42").fails_with("not the password that was shown");
        let output = change("");
        assert!(output.ok().contains("\x1b[2J"));
        used.push(new_password(&output));
    }
    for wrong in ["stale", &used[1]] {
        ssh(ws1, "-o PreferredAuthentications=password asmith@db1", &format!("OLD={wrong}"))
            .fails_with("Permission denied");
    }

    let count = |action| gw.events_with(&[("kind", "password"), ("action", action)]).len();
    assert_eq!(["acknowledge", "change", "change failed", "accept rules"].map(count), [3, 5, 2, 1]);
    gw.wait_for_event(&[("kind", "failure"), ("person", "alice"), ("reason", "wrong-password")]);
    let logs = [gw.daemon.log(), fleet.db1_agent.daemon.log(), db1.syslog()].concat();
    assert!(used.iter().all(|password| !logs.contains(password)));
    for host in [&gw.host, db1] {
        assert_eq!(
            host.script("grep -rlFf - /etc /var/lib/avouch").stdin(used.join("\n")).run().code,
            1
        );
    }
}

#[test]
fn local_accounts_keep_their_passwords_and_the_emergency_one_works_without_a_gateway() {
    let fleet = with_passwords("");
    let Standard { gw, ws1, db1, .. } = &fleet;
    db1.add_account("pat", 3001);
    db1.script("chpasswd").stdin("pat:first-Local-1\n").run().ok();
    db1.sh_as("pat", &typing("OLD=first-Local-1 NEW=Quite+other+77", "passwd")).ok();
    assert!(ssh(ws1, "pat@db1", "OLD=Quite+other+77").ok().contains("in as pat"));

    // The same words for a name with an Avouch password, a local one, and none.
    let password = gw.admin("password reset alice");
    let replies = ["asmith", "pat", "nobody-here"].map(|name| {
        gw.admin("limit clear --all");
        ssh(
            ws1,
            &format!("-o PreferredAuthentications=keyboard-interactive {name}@db1"),
            "OLD=wrong",
        )
        .stdout
        .replace(name, "")
    });
    assert!(
        replies.iter().all(|reply| *reply == replies[0] && reply.contains("denied")),
        "{replies:?}"
    );

    gw.daemon.stop();
    assert!(ssh(ws1, "rescue@db1", "OLD=local").ok().contains("in as rescue"));
    ssh(ws1, "-o PreferredAuthentications=password asmith@db1", &format!("OLD={password}")).fails();
    db1.sh("passwd -l rescue").ok();
    db1.sh("avouch doctor").fails_with("run `passwd rescue`");
    db1.sh("avouch agent uninstall; ! grep -r avouch /etc/pam.d; echo pat:x | chpasswd").ok();
}

/// Returns the secret.
fn enrol(fleet: &Standard) -> String {
    let token = fleet.gw.admin("code invite alice");
    let script = format!(
        r#"(echo {token}; until grep -qs secret= shown; do sleep 0.1; done
            oathtool --totp --base32 --now '-20 seconds' $(grep -Po 'secret=\K\w+' shown)) | avouch code enroll 2>shown
        grep -q █ shown; grep -Po 'secret=\K\w+' shown"#
    );
    let secret = fleet.ws1.sh_as("alice", &script).ok();
    fleet.ws1.sh_as("alice", &format!("echo {token} | avouch code enroll")).fails_with("neither");
    secret
}

#[test]
fn a_rule_can_demand_a_code_which_holds_once_and_only_for_that_login() {
    let fleet = standard_with("");
    let (Standard { gw, ws1, .. }, secret) = (&fleet, enrol(&fleet));
    gw.admin("rule add --from '*' --to db1 --confirm 10m");
    ws1.sh_as("alice", "ssh db1 true").fails();
    ws1.sh_as("alice", "avouch doctor db1").fails_with("avouch confirm");

    let code = ws1.sh(&format!("oathtool --totp --base32 --now '+30 seconds' {secret}")).ok();
    let confirm = format!("echo {code} | avouch confirm");
    assert_eq!(ws1.sh_as("alice", &format!("{confirm}; ssh db1 id -un")).ok(), "asmith");
    ws1.sh_as("alice", "ssh db1 true").fails();
    ws1.sh_as("alice", &confirm).fails_with("already used");
    assert!(gw.admin("limit list").contains("alice"));
}

#[test]
fn after_a_theft_the_password_needs_a_code_or_a_forwarded_login_and_the_person_is_mailed() {
    let mail = "[[alerts.smtp]]\nserver = 'ws1'\nfrom = 'a@gw.test'\nto = ['officer@site.test']\nauthority = '/etc/site/ca.pem'";
    let fleet = with_passwords(&format!("profile = 'nist'\n{mail}"));
    let Standard { gw, ws1, .. } = &fleet;
    ws1.make_site_certificate(&["ws1"]);
    ws1.copy_to(&gw.host, "/etc/site/ca.pem");
    let tls = "--tlscert /etc/site/server.pem --tlskey /etc/site/server.key";
    let inbox = ws1.spawn("smtp", &format!("exec python3 -u -m aiosmtpd -n -l 0.0.0.0:587 {tls}"));
    inbox.wait_until_ready("ss -ltn | grep -q :587");
    let forwarded = |variables: &str| {
        ws1.sh_as("alice", &format!("ssh db1 {}", quote(&typing(variables, "passwd"))))
    };
    let interactive = "-o PreferredAuthentications=keyboard-interactive asmith@db1";

    gw.admin("user set alice --contact alice@site.test");
    assert_eq!(gw.admin("password reset alice --mail"), "");
    let mailed = wait_for("the mail", || {
        Some(inbox.log().split_once("another:\n\n")?.1.split_whitespace().next()?.to_owned())
    });
    forwarded(&format!("OLD={mailed} NEW=password1")).fails_with("too easy to guess");
    forwarded(&format!("OLD={mailed} NEW=plum-tractor-vivid")).ok();

    gw.admin("password compromised --all");
    inbox.wait_for_log("may have been stolen");
    ssh(ws1, interactive, "OLD=plum-tractor-vivid").fails();
    fleet
        .db1
        .sh_as("asmith", &typing("OLD=plum-tractor-vivid", "passwd"))
        .fails_with("needs-forwarded-login");
    forwarded("OLD=plum-tractor-vivid NEW=plum-tractor-vivid")
        .fails_with("used that password before");
    forwarded("OLD=plum-tractor-vivid NEW=otter-canvas-eleven").ok();

    let secret = enrol(&fleet);
    gw.admin("password compromised alice; avouch limit clear --all");
    let code = format!(
        "OLD=otter-canvas-eleven CODE=$(oathtool --totp --base32 --now '+30 seconds' {secret})"
    );
    new_password(&ssh(ws1, interactive, &code));
    let listed = gw.try_admin("password list --json").json_lines().remove(0);
    assert_eq!((&listed["state"], &listed["key_version"]), (&"good".into(), &2.into()));

    gw.admin("password reset alice --claim");
    fleet.db1.sh_as("asmith", &typing("", "passwd")).fails_with("needs-forwarded-login");
    new_password(&forwarded(""));
}

#[test]
fn the_tools_work_for_anyone_without_a_fleet() {
    let host = avouch_tests::Fleet::new().host("laptop");
    host.add_account("pat", 1000);
    let run = |script: &str| host.sh_as("pat", script);
    let row = |script: &str| run(script).json_lines().remove(0);
    let length =
        row("avouch password length --rate 8.5 --days 183 --probability 1e-6 --alphabet 26 --json");
    assert_eq!((length["space"].as_f64(), &length["length"]), (Some(2.23992e12), &9.into()));
    assert_eq!(
        row("avouch password generate --json")["password"].as_str().unwrap().split('-').count(),
        4
    );
    assert_eq!(row("echo Xq7vk2mw | avouch password check --profile swamid --json")["bits"], 24.0);
    run("echo dog | avouch password check --profile domino").fails_with("quality is 3");
    assert_eq!(run("avouch password check hunter2").code, 2);

    // The expected password was worked out from the documented scheme, with Python's hashlib.
    // A processor without SHA instructions takes minutes over the first step.
    let derive = |input: &str, site: &str| {
        let script = host.script(&format!("printf '{input}' | avouch password derive {site}"));
        script.account("pat").deadline(Duration::from_secs(600)).run()
    };
    derive(r"correct horse\n", "example.com").fails_with("twice");
    let first = derive(r"correct horse\ncorrect horse\n", "https://login.example.com/x");
    assert!(
        first.ok() == "RGaVPwWBQulDYdFdbHXA" && first.stderr.contains("at example.com."),
        "{first}"
    );
    assert_eq!(derive("correct horse", "example.com").ok(), first.ok());
    assert_ne!(derive("correct horse", "example.com.evil.test").ok(), first.ok());
    assert_eq!(run("stat -c '%a %s' .local/state/avouch/*").ok(), "600 32");
}

#[test]
fn an_avouch_password_stands_in_for_a_required_or_a_sufficient_module_and_for_no_other() {
    let Standard { gw, db1, .. } = &with_passwords("");
    let password = gw.admin("password reset alice");
    for (lines, admits) in [
        ("required pam_unix.so nodelay;optional pam_env.so", true),
        ("requisite pam_unix.so nodelay;required pam_succeed_if.so user = other", false),
        ("required pam_env.so;sufficient pam_unix.so nodelay;required pam_deny.so", true),
        (
            "required pam_succeed_if.so user = other;sufficient pam_unix.so nodelay;required pam_deny.so",
            false,
        ),
    ] {
        let stack: String = lines.split(';').map(|line| format!("auth {line}\n")).collect();
        db1.write("/etc/pam.d/common-auth", stack);
        db1.sh("avouch agent install").ok();
        let opens = |typed: &str| {
            gw.admin("limit clear --all");
            db1.script("pamtester other asmith authenticate")
                .stdin(format!("{typed}\n"))
                .run()
                .succeeded()
        };
        assert_eq!((opens(&password), opens("wrong")), (admits, false), "{lines}");
    }
}

#[test]
fn a_compromised_persons_local_password_is_refused_while_no_gateway_answers() {
    let Standard { gw, ws1, db1, db1_agent, .. } = &with_passwords("");
    db1.set_password("asmith", "stolen");
    gw.admin("password reset alice; avouch password compromised alice");
    db1_agent.wait_until_in_step();
    gw.daemon.stop();
    for is_agent_dead in [false, true] {
        if is_agent_dead {
            db1_agent.daemon.kill();
        }
        ssh(ws1, "asmith@db1", "OLD=stolen").fails();
        assert!(ssh(ws1, "rescue@db1", "OLD=local").ok().contains("in as rescue"));
    }
}

//! The before-and-after test: whatever worked on a host works the same with Avouch, in any state.
//!
//! A case is a set-up and some logins. Each login is made before `agent install` and in every later
//! state, and must give the same output, prompts and exit status. Only a ticket may change that,
//! and then only by taking away the prompt for the password.

use avouch_tests::{Agent, Fleet, Gateway, Host, quote, wait_until};

/// A test for each case.
macro_rules! cases {
    ($($name:ident: $case:expr;)*) => {$(
        #[test]
        fn $name() {
            $case.run();
        }
    )*};
}

mod clients;
mod pam;
mod sshd;

/// Answers as the person would, and notes each prompt.
const TYPIST: &str = r#"#!/bin/sh
echo "$1" | head -n 1 >>~/prompts
case $1 in
*One-time*) sleep "${DELAY:-0}"; echo "${CODE:-$(oathtool -c "$(cat ~/counter)" 00)}"; echo $(($(cat ~/counter) + ${STEP:-1})) >~/counter ;;
*assword*) echo "${PASSWORD:-right}" ;;
*) echo no ;;
esac
"#;

/// What every script of alice's starts with. Her key `~/key` opens asmith on db1.
const PRELUDE: &str = "export SSH_ASKPASS=/usr/local/bin/typist SSH_ASKPASS_REQUIRE=force
    config() { printf '%s\\n' \"$@\" >~/.ssh/config; }
    : >~/prompts; rm -f ~/.ssh/config
    ";

/// What every script of root's starts with.
const TOOLS: &str = r#"sshd_config() { printf '%s\n' "$@" >>/etc/ssh/sshd_config.d/site.conf; }
    at_end() { printf '%s\n' "$@" >>/etc/ssh/sshd_config; }
    auth() { printf 'auth %s\n' "$@" >/etc/pam.d/common-auth; }
    program() { printf '#!/bin/sh\n%s\n' "$2" >/usr/local/bin/$1; chmod +x /usr/local/bin/$1; }
    "#;

const BY_PASSWORD: &str = "ssh asmith@db1 id -un";
const BY_KEY: &str = "ssh -i key asmith@db1 id -un";
const BY_PASSWORD_ONLY: &str = "ssh -o PubkeyAuthentication=no asmith@db1 id -un";
const BY_WRONG_PASSWORD: &str =
    "PASSWORD=wrong ssh -o PubkeyAuthentication=no -o NumberOfPasswordPrompts=1 asmith@db1 id -un";

#[derive(Default)]
struct Case {
    /// Scripts of root's on db1 and on ws1, and then of alice's. db1 has her public keys in `/keys`.
    db1: String,
    ws1: String,
    alice: String,
    /// Run on db1 once its sshd has started, and once it is wired.
    started: String,
    later: String,
    logins: Vec<Login>,
    has_newest_ssh: bool,
}

struct Login {
    script: String,
    /// What it prints, or `None` if it is refused.
    output: Option<&'static str>,
    by_ticket: bool,
}

#[derive(Debug, Clone, PartialEq)]
struct Seen {
    output: String,
    prompts: Vec<String>,
    status: i32,
}

fn case() -> Case {
    Case::default()
}

impl Case {
    fn db1(self, script: &str) -> Self {
        Self { db1: format!("{}\n{script}", self.db1), ..self }
    }

    fn ws1(self, script: &str) -> Self {
        Self { ws1: script.into(), ..self }
    }

    fn alice(self, script: &str) -> Self {
        Self { alice: script.into(), ..self }
    }

    fn with_newest_ssh(self) -> Self {
        Self { has_newest_ssh: true, ..self }
    }

    fn started(self, script: &str) -> Self {
        Self { started: script.into(), ..self }
    }

    /// An edit that the site makes after `install`. Its effect is compared with that of `db1`.
    fn later(self, script: &str) -> Self {
        Self { later: script.into(), ..self }
    }

    fn login(mut self, script: &str, output: Option<&'static str>, by_ticket: bool) -> Self {
        self.logins.push(Login { script: script.into(), output, by_ticket });
        self
    }

    /// It prints this in every state, and never by a ticket.
    fn same(self, script: &str, output: &'static str) -> Self {
        self.login(script, Some(output), false)
    }

    /// It prints this in every state, and by a ticket while all is well.
    fn ticket(self, script: &str, output: &'static str) -> Self {
        self.login(script, Some(output), true)
    }

    fn refused(self, script: &str) -> Self {
        self.login(script, None, false)
    }

    fn by_ticket_and_key(self) -> Self {
        self.ticket(BY_PASSWORD, "asmith").same(BY_KEY, "asmith")
    }

    fn by_every_method(self) -> Self {
        self.by_ticket_and_key().same(BY_PASSWORD_ONLY, "asmith").refused(BY_WRONG_PASSWORD)
    }

    fn run(&self) {
        let site = Site::new(self);
        site.edit(&self.later);
        let before: Vec<_> = self.logins.iter().map(|login| site.first_try(login)).collect();
        let site = if self.later.is_empty() { site } else { Site::new(self) };
        let compare = |state: &str| {
            for (login, before) in self.logins.iter().zip(&before) {
                let (seen, whole) = site.observe(login);
                assert_eq!(&seen, before, "{state}: {whole}");
            }
        };

        let agents = site.install();
        site.edit(&self.later);
        agents.iter().for_each(Agent::wait_until_in_step);
        site.db1.sh("avouch doctor").ok();
        self.logins.iter().zip(&before).for_each(|(login, seen)| site.try_installed(login, seen));

        agents[1].daemon.kill();
        compare("with the target's agent dead");
        agents[0].daemon.kill();
        site.gw.daemon.kill();
        compare("with both agents and the gateway dead");
        site.on_both("mkdir away; mv /usr/bin/avouch{,-agent,-hook} /var/lib/avouch /usr/lib/*/security/pam_avouch.so -t away --backup=t");
        compare("with the programs, the module and the state deleted");
        site.on_both("mv away/avouch /var/lib; mv away/avouch.~1~ /usr/bin/avouch; mv away/pam* /usr/lib/*/security
            avouch agent uninstall; ! grep -ril avouch /etc/ssh /etc/pam.d");
        compare("after uninstall");
    }
}

struct Site {
    gw: Gateway,
    ws1: Host,
    db1: Host,
}

impl Site {
    fn new(case: &Case) -> Self {
        let fleet = Fleet::new();
        let (gw, ws1, db1) = (fleet.gateway("gw"), fleet.host("ws1"), fleet.host("db1"));
        if case.has_newest_ssh {
            ws1.use_newest_ssh();
        }
        ws1.add_account("alice", 1000);
        db1.add_account("asmith", 2000);
        db1.set_password("asmith", "right");
        ws1.write("/usr/local/bin/typist", TYPIST);
        let key = db1.read("/etc/ssh/ssh_host_ed25519_key.pub");
        let known = quote(&format!("db1,[db1]:*,{} {key}", db1.address()));
        let keys = ws1.sh_as("alice", &format!(
            "mkdir -m 0700 .ssh; echo {known} >.ssh/known_hosts; echo 0 >counter
            for key in key other site; do ssh-keygen -qt ed25519 -N '' -f $key; done; cat key.pub other.pub site.pub"
        ));
        for (name, key) in ["key", "other", "site"].iter().zip(keys.ok().lines()) {
            db1.write(&format!("/keys/{name}"), format!("{key}\n"));
        }
        db1.sh_as("asmith", "mkdir -m 0700 .ssh; cp /keys/key .ssh/authorized_keys").ok();
        // pam_unix's pause after a wrong password would be most of the test's time.
        db1.sh("sed -i 's/pam_unix.so nullok/& nodelay/' /etc/pam.d/common-auth").ok();

        db1.sh(&format!("{TOOLS}{}", case.db1)).ok();
        db1.start_sshd();
        db1.script(&format!("{TOOLS}{}", case.started)).without_login().run().ok();
        ws1.sh(&format!("chmod +x /usr/local/bin/typist\n{TOOLS}{}", case.ws1)).ok();
        ws1.sh_as("alice", &format!("{PRELUDE}{}", case.alice)).ok();
        Self { gw, ws1, db1 }
    }

    fn edit(&self, script: &str) {
        if !script.is_empty() {
            self.db1
                .sh(&format!("{TOOLS}{script}\navouch agent status >/dev/null 2>&1 || true"))
                .ok();
            self.db1.restart_sshd();
        }
    }

    fn install(&self) -> [Agent; 2] {
        let agents = [self.gw.enroll(&self.ws1), self.gw.enroll(&self.db1)];
        self.gw.admin(
            "user add alice; avouch user link alice alice@ws1; avouch user link alice asmith@db1",
        );
        self.gw
            .admin("rule add --from '*' --to '*'; avouch rule add --from ws1 --to db1 --as root");
        agents
    }

    fn on_both(&self, script: &str) {
        self.ws1.sh(script).ok();
        self.db1.sh(script).ok();
    }

    /// Also gives all that the script said.
    fn observe(&self, login: &Login) -> (Seen, String) {
        let run = self.ws1.sh_as("alice", &format!("{PRELUDE}{}", login.script));
        let prompts = self.ws1.read("/home/alice/prompts").lines().map(Into::into).collect();
        (Seen { output: run.stdout.trim().into(), prompts, status: run.code }, run.to_string())
    }

    /// A case that does not work without Avouch would show nothing.
    fn first_try(&self, login: &Login) -> Seen {
        let (seen, whole) = self.observe(login);
        assert_eq!(
            (seen.status == 0).then_some(&*seen.output),
            login.output,
            "before install: {whole}"
        );
        seen
    }

    fn try_installed(&self, login: &Login, before: &Seen) {
        let count = |fields: &[(&str, &str)]| self.gw.events_with(fields).len();
        let tickets = || count(&[("kind", "login"), ("method", "ticket")]);
        let failures = || count(&[("kind", "failure"), ("account", "asmith")]);
        let (tickets_before, failures_before) = (tickets(), failures());
        let (seen, whole) = self.observe(login);

        let mut expected = before.clone();
        expected
            .prompts
            .retain(|it| !login.by_ticket || it.contains("One-time") || !it.contains("assword"));
        assert_eq!(seen, expected, "installed: {whole}");
        assert_eq!(tickets() > tickets_before, login.by_ticket, "whether by ticket: {whole}");
        if login.script == BY_WRONG_PASSWORD {
            wait_until("the wrong password is recorded", || failures() == failures_before + 1);
        } else if login.output.is_some() {
            self.db1.sh("until avouch --json agent status | grep -q '\"spooled\":0'; do sleep 0.1; done").ok();
            assert_eq!(failures(), failures_before, "a right password counts as wrong: {whole}");
        }
    }
}

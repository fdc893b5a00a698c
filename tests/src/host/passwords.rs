//! Typing passwords at sshd, and seeing which of them reach the real check.

use std::net::Ipv4Addr;
use std::time::Duration;

use crate::{Host, Output, quote};

const PROBE: &str = "/usr/local/bin/note-password-check";
const CHECKS: &str = "/var/log/password-checks";

/// One password, typed at a keyboard-interactive prompt.
#[derive(Clone)]
pub struct Attempt {
    pub source: Ipv4Addr,
    /// `ACCOUNT@HOST`.
    pub target: String,
    pub password: String,
}

impl Attempt {
    pub fn new(source: Ipv4Addr, target: &str, password: &str) -> Self {
        Self { source, target: target.to_owned(), password: password.to_owned() }
    }

    /// The cheapest key exchange, since fifty of these may share two cores.
    fn command(&self) -> String {
        format!(
            "PASSWORD={} SSH_ASKPASS=\"$round/askpass\" SSH_ASKPASS_REQUIRE=force ssh -F none \
             -o KexAlgorithms=curve25519-sha256 -o StrictHostKeyChecking=no \
             -o UserKnownHostsFile=/dev/null -o PreferredAuthentications=keyboard-interactive \
             -o NumberOfPasswordPrompts=1 -b {} {} true",
            quote(&self.password),
            self.source,
            quote(&self.target)
        )
    }
}

/// Makes the program that types: it notes its prompt, then waits while the gate is locked.
const TYPIST: &str = r#"export round=$(mktemp -d)
    mkdir "$round/prompts"
    printf '%s\n' '#!/bin/sh' ': >"$round/prompts/$$"' \
        'exec flock --shared "$round/gate" printenv PASSWORD' >"$round/askpass"
    chmod +x "$round/askpass""#;

impl Host {
    /// Lets sshd prompt for passwords, many at once. Call it before sshd starts.
    #[track_caller]
    pub fn allow_password_prompts(&self) {
        let settings = "KbdInteractiveAuthentication yes\nChallengeResponseAuthentication yes\nMaxStartups 200\n";
        self.write("/etc/ssh/sshd_config.d/prompts.conf", settings);
    }

    /// Notes the time whenever PAM reaches pam_unix, and drops that module's own pause after a
    /// failure. The probe stands as a directory would that knows no one. Call it after `agent install`.
    #[track_caller]
    pub fn record_password_checks(&self) {
        self.write(
            PROBE,
            format!("#!/bin/sh\necho \"$(/bin/date +%s.%N) $PAM_RHOST\" >>{CHECKS}\nexit 1\n"),
        );
        let line =
            format!("auth [success=2 default=ignore] pam_exec.so quiet expose_authtok {PROBE}");
        self.sh(&format!(
            "chmod +x {PROBE}
            install -m 0666 /dev/null {CHECKS}
            sed -i '/^auth.*pam_unix.so/{{ s/$/ nodelay/; i {line}\n}}' /etc/pam.d/common-auth
            sed -i '/pam_avouch.so accept/s/success=2/success=3/' /etc/pam.d/common-auth"
        ))
        .ok();
    }

    /// For each password that reached the real check: when, in seconds, and from which address.
    #[track_caller]
    pub fn password_checks(&self) -> Vec<(f64, String)> {
        let parse = |line: &str| {
            let (time, source) = line.split_once(' ').expect("the probe writes two fields");
            (time.parse().expect("the probe writes a time"), source.to_owned())
        };
        self.read(CHECKS).lines().map(parse).collect()
    }

    #[track_caller]
    pub fn try_password(&self, source: Ipv4Addr, target: &str, password: &str) -> Output {
        self.sh(&format!("{TYPIST}\n{}", Attempt::new(source, target, password).command()))
    }

    /// Opens every prompt first, then answers them all together. Gives how many got in.
    #[track_caller]
    pub fn try_passwords_at_once(&self, attempts: &[Attempt]) -> usize {
        let start = |each: &Attempt| format!("({} && echo in) 9>&- &\n", each.command());
        let script = format!(
            r#"{TYPIST}
            exec 9>"$round/gate"
            flock 9
            {}
            until (($(ls "$round/prompts" | wc -l) == {})); do sleep 0.1; done
            flock --unlock 9
            wait"#,
            attempts.iter().map(start).collect::<String>(),
            attempts.len()
        );
        let output = self.script(&script).deadline(Duration::from_secs(120)).run();
        output.ok().lines().count()
    }
}

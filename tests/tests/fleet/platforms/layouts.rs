//! RHEL's, SUSE's and Arch's files, written from their manuals and run on Debian's PAM and sshd.

use std::time::Duration;

use avouch_tests::{Agent, Fleet, Gateway, Host, wait_until};

const FILES: &str = "find /etc/ssh /etc/pam.d /etc/authselect /usr/etc /usr/lib/pam.d /usr/lib64/security \
    /usr/lib/security/ -type l -printf '%p %l\\n' -o -type f -exec md5sum {} + 2>/dev/null | sort";

/// The programs are put where the tar file's go, so that `install` has to find the folder for modules.
const AS_FROM_TAR: &str = "mv /usr/bin/avouch{,-agent,-hook} /usr/local/bin
    mv /usr/lib/*/security/pam_avouch.so /usr/local/bin/libpam_avouch.so
    mv /usr/lib/*/libnss_avouch.so.2 /usr/local/bin/libnss_avouch.so";

struct Site {
    gw: Gateway,
    ws1: Agent,
    db1: Host,
}

impl Site {
    /// db1 has the layout, and is enrolled and not yet wired.
    fn new(layout: &str, sshd_options: &str) -> Self {
        let fleet = Fleet::new();
        let (gw, ws1, db1) = (fleet.gateway("gw"), fleet.host("ws1"), fleet.host("db1"));
        ws1.add_account("alice", 1000);
        ws1.start_sshd();
        db1.add_account("asmith", 2000);
        db1.set_password("asmith", "right");
        db1.allow_password_prompts();
        db1.sh(&format!("{AS_FROM_TAR}\n{layout}")).ok();
        db1.script(&format!("/usr/sbin/sshd {sshd_options}")).without_login().run().ok();
        wait_until("sshd listens", || db1.exists("/run/sshd.pid"));
        db1.sh(&format!("avouch agent enroll {}", gw.admin("host invite db1"))).ok();
        gw.admin(
            "user add alice; avouch user link alice alice@ws1; avouch user link alice asmith@db1",
        );
        gw.admin("rule add --from '*' --to '*' --sudo");
        let site = Self { ws1: gw.enroll(&ws1), gw, db1 };
        site.check_passwords();
        site
    }

    /// What `install` says as it refuses.
    fn refusal(&self) -> String {
        let before = self.db1.sh(FILES).ok();
        let said = self.db1.sh("avouch agent install").fails();
        assert_eq!(self.db1.sh(FILES).ok(), before);
        said
    }

    fn check_passwords(&self) {
        let ws1 = &self.ws1.host;
        for (password, is_right) in [("wrong", false), ("right", true)] {
            let by_ssh = ws1.try_password(ws1.address(), "asmith@db1", password);
            let by_su = self.db1.sh_as("asmith", &format!("echo {password} | su asmith -c true"));
            assert_eq!([by_ssh.succeeded(), by_su.succeeded()], [is_right; 2], "{by_ssh}{by_su}");
        }
    }

    /// Wires db1, tries all that should then work, and unwires it.
    fn install_and_try(&self) {
        let Self { gw, db1, ws1: Agent { host: ws1, .. } } = self;
        let before = db1.sh(FILES).ok();
        assert!(!db1.sh("avouch agent install --sudo").ok().contains("Warning"));
        let agent = Agent::run(db1);
        self.ws1.wait_until_in_step();
        db1.sh("avouch doctor").ok();
        let script = "ssh db1 'id -un; sudo -n id -un; ssh ws1 id -un'";
        assert_eq!(ws1.sh_as("alice", script).ok(), "asmith\nroot\nalice");

        self.check_passwords();
        gw.wait_for_event(&[("kind", "login"), ("method", "password"), ("service", "ssh")]);
        wait_until("each wrong password counts", || {
            gw.events_with(&[("kind", "failure")]).len() == 2
        });
        gw.admin("user lock alice");
        agent.wait_until_in_step();
        ws1.try_password(ws1.address(), "asmith@db1", "right").fails();

        agent.daemon.stop();
        db1.sh("avouch agent uninstall").ok();
        assert_eq!(db1.sh(FILES).ok(), before);
        self.check_passwords();
    }
}

const RHEL: &str = include_str!("layouts/rhel.sh");

#[test]
fn rhel_is_wired_and_authselects_files_are_left_alone() {
    let site = Site::new(RHEL, "");
    let authselects = "md5sum /etc/authselect/*; ls -l /etc/pam.d | grep -- '->'";
    let before = site.db1.sh(authselects).ok();
    site.db1.sh("avouch agent install --passwords").ok();
    assert_eq!(site.db1.sh(authselects).ok(), before);
    site.db1.sh("avouch agent uninstall").ok();
    site.install_and_try();
}

#[test]
fn lines_that_were_put_in_a_profile_by_hand_are_found() {
    let site = Site::new(RHEL, "");
    let db1 = &site.db1;
    let profile = "/etc/authselect/custom/avouch/system-auth";
    db1.write(profile, "auth [default=done] pam_permit.so # avouch: added\n");
    for command in ["agent install", "doctor", "agent uninstall"] {
        let said = db1.sh(&format!("avouch {command}")).stdout;
        assert!(said.contains(profile) && said.contains("authselect select"), "{command}: {said}");
    }
}

#[test]
fn a_crypto_policy_that_leaves_tickets_out_is_mended_by_the_line_that_is_given() {
    let narrow = "sed -i s/,ssh-ed25519-cert.*// /etc/crypto-policies/back-ends/*";
    let site = Site::new(&format!("{RHEL}\n{narrow}"), "");
    for folder in ["ssh_config.d", "sshd_config.d"] {
        let said = site.refusal();
        let (advice, line) = said.trim_end().rsplit_once(":\n").unwrap();
        let file = advice.rsplit(' ').next().unwrap();
        assert!(file.contains(folder), "{said}");
        site.db1.write(file, format!("{line}\n"));
    }
    site.install_and_try();
}

#[test]
fn a_policy_that_comes_as_sshds_options_is_named() {
    let site = Site::new(RHEL, "-oCASignatureAlgorithms=rsa-sha2-512");
    assert!(site.refusal().contains("update-crypto-policies --set DEFAULT:AVOUCH"));
}

#[test]
fn suse_is_wired_and_its_vendors_files_stay_in_force() {
    // Debian's sshd does not look under /usr/etc by itself.
    let layout = format!(
        "{}\necho 'ServerAliveInterval 77' >>/usr/etc/ssh/ssh_config",
        include_str!("layouts/suse.sh")
    );
    let site = Site::new(&layout, "-f /usr/etc/ssh/sshd_config");
    let script = "avouch agent install; echo 'session optional pam_echo.so new' >>/usr/lib/pam.d/su
        avouch agent install; grep new /etc/pam.d/su; ! grep avouch /etc/pam.d/*-pc; avouch agent uninstall";
    site.db1.sh(script).ok();
    assert!(!site.db1.exists("/etc/pam.d/su"));
    let script = "avouch agent install; ssh -G github.com; ! test -e /etc/ssh/sshd_config; avouch agent uninstall";
    assert!(site.db1.sh(script).ok().contains("serveraliveinterval 77"));
    let script =
        "avouch agent install; sed -i s/77/78/ /usr/etc/ssh/ssh_config; avouch agent install
        ssh -G github.com; sed -i s/78/79/ /usr/etc/ssh/ssh_config; avouch agent uninstall";
    assert!(site.db1.sh(script).ok().contains("serveraliveinterval 78"));
    assert!(!site.db1.exists("/etc/ssh/ssh_config"));
    site.install_and_try();
}

#[test]
fn arch_is_wired_as_it_is() {
    Site::new(include_str!("layouts/arch.sh"), "").install_and_try();
}

/// Edits of a stack: a line put in at each place, each line taken out, and each two neighbours swapped.
fn edits_of(text: &str) -> Vec<String> {
    let lines: Vec<_> = text.lines().filter(|line| line.starts_with("auth")).collect();
    let added = [
        "auth sufficient pam_succeed_if.so user = other",
        "auth [success=2 default=ignore] pam_succeed_if.so user = asmith",
    ];
    let mut edits = Vec::new();
    for at in (0..lines.len()).filter(|at| !lines[*at].contains("pam_avouch")) {
        edits.extend(added.map(|line| [&lines[..at], &[line], &lines[at..]].concat()));
        edits.push([&lines[..at], &lines[at + 1..]].concat());
        if at + 1 < lines.len() {
            edits.push([&lines[..at], &[lines[at + 1], lines[at]], &lines[at + 2..]].concat());
        }
    }
    edits.iter().map(|lines| lines.join("\n") + "\n").collect()
}

/// Each edit is made in the wired files and in a copy of them that has no line of ours.
#[test]
fn whatever_line_the_site_later_adds_removes_or_moves_the_verdict_is_what_it_is_without_us() {
    let debian = "sed -i 's/nullok/& nodelay/' /etc/pam.d/common-auth";
    for (layout, file) in [(RHEL, "system-auth"), (debian, "common-auth")] {
        let Site { db1, .. } = &Site::new(layout, "");
        db1.sh("avouch agent install").ok();
        for (number, edit) in edits_of(&db1.read(&format!("/etc/pam.d/{file}"))).iter().enumerate()
        {
            db1.write(&format!("/root/edits/{number}"), edit);
        }
        let script = format!(
            "cd /etc/pam.d
            grep -v avouch sudo | sed s/{file}/plain-auth/ >plain
            verdict() {{ faillock --reset; echo $2 | pamtester $1 asmith authenticate &>/dev/null && echo in || echo out; }}
            for edit in ~/edits/*; do
                sed 's/pam_sss.so.*/pam_deny.so/' $edit | tee {file} | grep -v avouch >plain-auth
                for typed in right wrong; do echo $(verdict sudo $typed) $(verdict plain $typed) $typed $edit; done
            done"
        );
        let verdicts = db1.script(&script).deadline(Duration::from_secs(200)).run().ok();
        for line in verdicts.lines() {
            assert!(line.starts_with("in in") || line.starts_with("out out"), "{file}: {line}");
        }
        assert!(verdicts.contains("in in right") && verdicts.contains("out out wrong"));
    }
}

//! RHEL's, SUSE's and Arch's files, written from their manuals and run on Debian's PAM and sshd.

use avouch_tests::{Agent, Fleet, Gateway, Host, wait_until};

const FILES: &str = "find /etc/ssh /etc/pam.d /etc/authselect /usr/etc /usr/lib/pam.d /usr/lib64/security \
    /usr/lib/security/ -type l -printf '%p %l\\n' -o -type f -exec md5sum {} + 2>/dev/null | sort";

/// The programs are put where the tar file's go, so that `install` has to find the folder for modules.
const AS_FROM_TAR: &str = "mv /usr/bin/avouch{,-hook} /usr/local/bin
    mv /usr/lib/*/security/pam_avouch.so /usr/local/bin/libpam_avouch.so";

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

    /// Wires db1, tries all that should then work, and unwires it. Gives what `uninstall` said.
    fn install_and_try(&self) -> String {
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
        let said = db1.sh("avouch agent uninstall").ok();
        assert_eq!(db1.sh(FILES).ok(), before);
        self.check_passwords();
        said
    }

    fn run_commands_in(&self, refusal: &str) {
        let commands: Vec<_> = refusal.lines().filter(|it| it.starts_with("cp ")).collect();
        self.db1.sh(&commands.join("\n")).ok();
    }
}

const RHEL: &str = include_str!("layouts/rhel.sh");

#[test]
fn authselects_files_are_left_alone_and_the_lines_for_its_profile_work() {
    let site = Site::new(RHEL, "");
    let said = site.refusal();
    assert!(said.contains("authselect create-profile"), "{said}");
    // As authselect writes them from a profile that has the lines.
    let diff = said[said.find("--- ").unwrap()..].replace("/etc/pam.d/", "authselect/");
    site.db1.script("git -C /etc apply -p0").stdin(diff).run().ok();
    assert!(site.install_and_try().contains("/etc/pam.d/system-auth is authselect's"));
}

#[test]
fn rhel_is_wired_once_its_files_are_out_of_authselects_hands() {
    let site = Site::new(RHEL, "");
    site.run_commands_in(&site.refusal());
    site.install_and_try();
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
    site.run_commands_in(&site.refusal());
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
    let said = site.refusal();
    assert!(said.contains("pam-config") && said.contains("pam_avouch.so turn"), "{said}");
    site.run_commands_in(&said);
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

/// As when a feature of authselect's is turned on or off, in a profile that has our lines.
#[test]
fn no_wrong_password_gets_in_whichever_line_the_site_later_adds_or_removes() {
    let site = Site::new(RHEL, "");
    site.run_commands_in(&site.refusal());
    let db1 = &site.db1;
    db1.sh("avouch agent install").ok();
    let wired = db1.read("/etc/pam.d/system-auth");
    let lines: Vec<_> = wired.lines().filter(|line| line.starts_with("auth")).collect();
    assert!(lines.iter().any(|line| line.contains("pam_avouch.so")));
    let opens = |lines: &[&str], password: &str| {
        db1.write("/etc/pam.d/system-auth", lines.join("\n") + "\n");
        db1.script("pamtester sudo asmith authenticate")
            .stdin(format!("{password}\n"))
            .run()
            .succeeded()
    };
    assert!(opens(&lines, "right"));
    for at in 0..lines.len() {
        let mut longer = lines.clone();
        longer.insert(at, "auth sufficient pam_succeed_if.so user = other");
        assert!(!opens(&longer, "wrong"), "{longer:#?}");
        // Without its last refusals, the site's own stack lets anyone in.
        if !lines[at].contains("pam_deny.so") {
            let mut shorter = lines.clone();
            shorter.remove(at);
            assert!(!opens(&shorter, "wrong"), "{shorter:#?}");
        }
    }
}

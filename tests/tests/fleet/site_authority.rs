//! A site's own ssh certificate authority, before and after `agent install`.

use avouch_tests::{Fleet, Gateway, Host, quote, wait_until};

const SITE_KEYS: &str = "/etc/ssh/site_authorities";

struct Site {
    gw: Gateway,
    ws1: Host,
    db1: Host,
}

impl Site {
    /// db1 trusts the site's authority, whose key root holds on ws1. Neither host is enrolled.
    fn with_settings(settings: &str) -> Self {
        let fleet = Fleet::new();
        let (gw, ws1, db1) = (fleet.gateway("gw"), fleet.host("ws1"), fleet.host("db1"));
        ws1.add_account("alice", 1000);
        db1.add_account("asmith", 2000);
        ws1.sh("for key in site second user; do ssh-keygen -q -t ed25519 -N '' -f $key; done").ok();
        db1.write(SITE_KEYS, ws1.read("/root/site.pub"));
        db1.append("/etc/ssh/sshd_config", format!("TrustedUserCAKeys {SITE_KEYS}\n{settings}"));
        db1.start_sshd();
        ws1.trust_host_key(&db1);
        Self { gw, ws1, db1 }
    }

    /// Whether a certificate from `authority` for `principal` opens `account` on db1.
    fn admits(&self, authority: &str, principal: &str, account: &str) -> bool {
        let (principal, account) = (quote(principal), quote(account));
        let login = self.ws1.sh(&format!(
            "ssh-keygen -q -s {authority} -I test -n {principal} user.pub
            ssh -o BatchMode=yes -o IdentityAgent=none -i user -l {account} db1 true"
        ));
        assert!(login.succeeded() || login.stderr.contains("Permission denied"), "{login}");
        login.succeeded()
    }

    /// `check` must hold before and after installing, and a forwarded login must work beside it.
    fn install_keeps(&self, check: impl Fn(&Self)) -> avouch_tests::Agent {
        check(self);
        let agents = [self.gw.enroll(&self.ws1), self.gw.enroll(&self.db1)];
        check(self);
        self.gw.admin("user add alice");
        self.gw.admin("user link alice alice@ws1");
        self.gw.admin("user link alice asmith@db1");
        self.gw.admin("rule add --from '*' --to '*'");
        agents.iter().for_each(avouch_tests::Agent::wait_until_in_step);
        assert_eq!(self.ws1.sh_as("alice", "ssh db1 id -un").ok(), "asmith");
        let [_, db1_agent] = agents;
        db1_agent
    }
}

#[test]
fn certificates_for_an_account_name_keep_working_while_the_site_trusts_their_authority() {
    let site = Site::with_settings("");
    site.db1.add_account("asmith#2", 2001);
    let agent = site.install_keeps(|site| {
        assert!(site.admits("site", "asmith", "asmith"));
        assert!(!site.admits("site", "other", "asmith"));
        assert!(!site.admits("site", "asmith", "asmith#2"));
        assert!(!site.admits("second", "asmith", "asmith"));
    });

    // The fleet's authority never earns the plain name, though sshd has it in the same list.
    let ours = "$(awk '/^ecdsa-/ { print $2; exit }' /var/lib/avouch/agent/ssh/user_authorities)";
    let theirs = format!("$(cut -d ' ' -f 2 {SITE_KEYS})");
    let answer = |key| site.db1.sh(&format!("avouch agent principals t k {key} 2000 asmith")).ok();
    assert_eq!((answer(ours), answer(&theirs)), (String::new(), "asmith".to_owned()));

    site.db1.append(SITE_KEYS, site.ws1.read("/root/second.pub"));
    agent.restart();
    wait_until("sshd trusts the added authority", || site.admits("second", "asmith", "asmith"));

    agent.daemon.stop();
    site.db1.write(SITE_KEYS, site.ws1.read("/root/second.pub"));
    assert!(!site.admits("site", "asmith", "asmith"));
    assert!(site.admits("second", "asmith", "asmith"));

    site.db1.append("/etc/ssh/sshd_config", "AuthorizedPrincipalsFile /etc/ssh/principals/%u\n");
    site.db1.restart_sshd();
    assert!(!site.admits("second", "asmith", "asmith"));
}

#[test]
fn a_principals_file_still_decides_alone() {
    let site = Site::with_settings("AuthorizedPrincipalsFile /etc/ssh/principals/%u\n");
    site.db1.write("/etc/ssh/principals/asmith", "dba\n");
    // Above the Include line, the site's list would win over a plain line of ours.
    site.db1.sh(&format!("sed -i '1i TrustedUserCAKeys {SITE_KEYS}' /etc/ssh/sshd_config")).ok();
    site.install_keeps(|site| {
        assert!(site.admits("site", "dba", "asmith"));
        assert!(!site.admits("site", "asmith", "asmith"));
    });
}

#[test]
fn a_principals_command_is_chained_with_its_own_arguments_and_user() {
    let site = Site::with_settings(
        "AuthorizedPrincipalsCommand /usr/local/bin/teams \"two words\" --dir %u %i 100%%\n\
         AuthorizedPrincipalsCommandUser nobody\n",
    );
    let command =
        "#!/bin/sh\n{ id; echo $USER $HOME; printf '<%s>' \"$@\"; } >/tmp/call\necho team-$3\n";
    site.db1.write("/usr/local/bin/teams", command);
    site.db1.sh("chmod +x /usr/local/bin/teams").ok();

    site.install_keeps(|site| {
        assert!(!site.admits("site", "asmith", "asmith"));
        site.db1.sh("rm /tmp/call").ok();
        assert!(site.admits("site", "team-asmith", "asmith"));
        assert_eq!(
            site.db1.read("/tmp/call"),
            "uid=65534(nobody) gid=65534(nogroup) groups=65534(nogroup)\n\
             nobody /nonexistent\n<two words><--dir><asmith><test><100%>"
        );
    });
    assert!(site.db1.sh("avouch agent install").ok().contains("Nothing needed changing"));

    site.db1.sh("chmod o+w /usr/local/bin/teams").ok();
    assert!(!site.admits("site", "team-asmith", "asmith"));
}

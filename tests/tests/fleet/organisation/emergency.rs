//! The way in while no gateway answers.

use avouch_tests::{Standard, standard, wait_until};

fn issue(fleet: &Standard, kind: &str, options: &str) {
    let make = format!("rm -f spare*; ssh-keygen -q -t {kind} -N '' -f spare");
    fleet
        .gw
        .host
        .sh(&format!("{make}; avouch emergency issue spare.pub --to db1 {options} >spare-cert.pub"))
        .ok();
    fleet.db1_agent.wait_until_in_step();
}

fn enters(fleet: &Standard, place: &str) -> bool {
    let options = "-i spare -o BatchMode=yes -o StrictHostKeyChecking=no";
    fleet.gw.host.sh(&format!("ssh {options} {place} true")).succeeded()
}

#[test]
fn an_emergency_certificate_works_only_in_an_outage_whichever_way_sshd_trusts_it() {
    let command = "AuthorizedKeysCommand /bin/true\nAuthorizedKeysCommandUser root\n";
    for (site, kind) in [("", "ed25519"), (command, "ecdsa"), ("", "rsa")] {
        let fleet = standard();
        let Standard { gw, db1, db1_agent, .. } = &fleet;
        db1.write("/etc/ssh/sshd_config.d/site.conf", site);
        db1.sh("avouch agent install").ok();
        issue(&fleet, kind, "--as root --for 90d --user alice");
        assert!(!enters(&fleet, "db1"));
        gw.wait_for_event(&[("kind", "refused"), ("reason", "gateway-answers")]);

        gw.daemon.stop();
        assert!(enters(&fleet, "db1") && !enters(&fleet, "asmith@db1") && !enters(&fleet, "ws1"));
        db1_agent.daemon.stop();
        assert!(enters(&fleet, "db1"));
        db1_agent.daemon.start();
        gw.start();
        let alerts =
            || gw.events_with(&[("reason", "emergency-access"), ("person", "alice")]).len();
        wait_until("both uses are alerted", || alerts() == 2);
        assert_eq!(gw.events_with(&[("kind", "login"), ("method", "emergency")]).len(), 2);
    }
}

#[test]
fn a_revocation_or_a_lock_on_its_holder_ends_an_emergency_certificate_for_good() {
    let fleet = standard();
    let Standard { gw, db1_agent, .. } = &fleet;
    for (number, ending) in
        (1..).zip(["emergency revoke 1", "user lock alice; avouch user unlock alice"])
    {
        issue(&fleet, "ed25519", "--as root --user alice");
        gw.daemon.stop();
        let has_agent = number == 1;
        (!has_agent).then(|| db1_agent.daemon.stop());
        let session = gw.host.spawn(
            "ssh",
            "exec ssh -i spare -o StrictHostKeyChecking=no db1 'echo inside; sleep 600'",
        );
        session.wait_for_log("inside");
        gw.start();
        (!has_agent).then(|| db1_agent.daemon.start());
        gw.admin(ending);
        session.wait();
        db1_agent.wait_until_in_step();
        assert_eq!(gw.admin("emergency list").matches("revoked").count(), number);
        gw.daemon.stop();
        assert!(!enters(&fleet, "db1"));
        gw.start();
    }

    // The key of a FIDO token: its type, an Ed25519 key, and its application.
    let blob = r"printf '\0\0\0\032sk-ssh-ed25519@openssh.com'; cut -d ' ' -f 2 spare.pub | base64 -d | tail -c 36; printf '\0\0\0\4ssh:'";
    gw.host
        .sh(&format!("echo sk-ssh-ed25519@openssh.com $( ({blob}) | base64 -w 0) >token.pub"))
        .ok();
    assert!(
        gw.admin("user add bob; avouch emergency issue token.pub --to '*' --as root --user bob | ssh-keygen -Lf -")
            .contains("ED25519-SK-CERT")
    );
    for (file, why) in [("spare", "private key"), ("spare-cert.pub", "one OpenSSH public key")] {
        gw.try_admin(&format!("emergency issue {file} --to db1 --as root --user bob"))
            .fails_with(why);
    }
}

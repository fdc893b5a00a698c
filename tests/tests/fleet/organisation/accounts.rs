//! Accounts that hosts make for a group's members.

use avouch_tests::{Standard, standard, wait_until};

#[test]
fn a_made_account_is_the_same_everywhere_outlasts_an_outage_and_takes_nothing_over() {
    let fleet = standard();
    let Standard { gw, ws1, db1, db1_agent, ws1_agent, .. } = &fleet;
    let passwd = db1.sh("useradd -m cy; mkdir /home/dee; cat /etc/passwd").ok();
    for (uid, it) in (3000..).zip(["bob", "cy"]) {
        ws1.add_account(&format!("{it}-desk"), uid);
        gw.admin(&format!("user add {it}; avouch user link {it} {it}-desk@ws1"));
    }
    gw.admin("user add dee; avouch user add daemon; avouch user add ../x; avouch group add dba");
    gw.admin("group link dba '*' --create");
    assert!(
        gw.try_admin("group join dba bob cy dee daemon ../x")
            .stderr
            .contains("No account can be made for ../x")
    );
    [ws1_agent, db1_agent].iter().for_each(|it| it.wait_until_in_step());

    let uid = db1.sh("id -u bob").ok();
    assert!(ws1.sh("id -u bob").ok() == uid && !db1.exists("/home/bob"));
    let ssh = |it: &str, command: &str| {
        ws1.sh_as(&format!("{it}-desk"), &format!("ssh -o BatchMode=yes db1 {command}"))
    };
    assert_eq!(ssh("bob", "'touch notes; stat -c %U:%G:%a:%n $PWD'").ok(), "bob:bob:700:/home/bob");
    ssh("cy", "true").fails_with("Permission denied");
    db1.sh("id dee").fails();
    gw.wait_for_event(&[("reason", "account-not-made"), ("host", "db1")]);
    assert!(db1.sh("avouch doctor").stdout.contains("is not made"));
    assert_eq!(db1.sh("cat /etc/passwd").ok(), passwd);

    gw.daemon.stop();
    db1_agent.daemon.stop();
    db1.sh("rm -r /run/userdb").ok();
    db1_agent.daemon.start();
    wait_until("the account is back", || db1.sh("id -u bob").stdout.trim() == uid);
    gw.start();
    [ws1_agent, db1_agent].iter().for_each(|it| it.wait_until_in_step());

    let session = ws1.spawn_as("bob-desk", "ssh", "exec ssh db1 'echo in; sleep 600'");
    session.wait_for_log("in");
    assert!(gw.try_admin("group leave dba bob").stderr.contains("1 live login will end"));
    session.wait();
    gw.admin("user add eve; avouch group join dba eve");
    db1_agent.wait_until_in_step();
    db1.sh("id bob").fails();
    assert!(db1.sh("stat -c %u /home/bob/notes").ok() == uid && db1.sh("id -u eve").ok() > uid);
    db1.sh("echo '%admin ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/site").ok();
    gw.admin("user add admin; avouch group join dba admin");
    [ws1_agent, db1_agent].iter().for_each(|it| it.wait_until_in_step());
    assert!(ws1.sh("id admin").succeeded() && !db1.sh("id admin").succeeded());
    db1.sh("avouch agent uninstall; ! id eve").ok();
}

#[test]
fn a_made_account_takes_a_key_only_by_its_link_and_never_instead_of_a_request() {
    let Standard { gw, ws1, db1_agent, .. } = &standard();
    ws1.add_account("desk", 3000);
    gw.admin("rule remove 1; avouch user add bob; avouch user link bob desk@ws1");
    gw.admin("group add dba; avouch group add leads; avouch group join dba bob");
    gw.admin("group link dba db1 --create; avouch rule add --from ws1 --to db1 --group dba");
    db1_agent.wait_until_in_step();
    let add_key = "ssh-keygen -qt ed25519 -N '' -f key; ssh db1 'mkdir .ssh; cat >.ssh/authorized_keys' <key.pub";
    ws1.sh_as("desk", add_key).ok();
    let by_key = || {
        db1_agent.wait_until_in_step();
        ws1.sh_as("desk", "ssh -i key -o IdentityAgent=none -o BatchMode=yes bob@db1 true")
            .succeeded()
    };
    let is_reviewed = || gw.admin("access list --json").contains(r#""way":"key""#);
    assert!(!by_key() && !is_reviewed());

    gw.admin("group link dba db1 --create --keys");
    assert!(by_key() && is_reviewed());

    gw.admin("rule add --from ws1 --to db1 --group dba --on-request --approvers leads; avouch rule remove 2");
    assert!(!by_key() && !is_reviewed());
    gw.daemon.stop();
    ws1.sh_as("desk", "ssh -i key -o IdentityAgent=none -o BatchMode=yes bob@db1 true").fails();
}

#[test]
fn no_account_is_made_whose_name_sudoers_or_a_group_still_has() {
    let Standard { gw, db1, db1_agent, .. } = &standard();
    db1.write(
        "/etc/sudoers.d/old",
        "# ann has left\nUser_Alias OPS = ann, \\\n  bob\nOPS ALL=(ALL) ALL\n",
    );
    db1.sh("sed -i 's/^sudo:.*/&cy/' /etc/group").ok();
    gw.admin("group add dba; avouch group link dba db1 --create");
    for person in ["ann", "bob", "cy", "dee"] {
        gw.admin(&format!("user add {person}; avouch group join dba {person}"));
    }
    db1_agent.wait_until_in_step();
    db1.sh("id dee && ! id ann && ! id bob && ! id cy").ok();
    for line in ["/etc/sudoers.d/old line 2", "/etc/group line"] {
        wait_until("an alert names the line", || {
            gw.admin("alert list --each --json").contains(line)
        });
        assert!(db1.sh("avouch doctor").stdout.contains(line));
    }
}

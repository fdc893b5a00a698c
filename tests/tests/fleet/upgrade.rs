//! A fleet of the first release, upgraded one machine at a time.

use avouch_tests::{Agent, Fleet, Gateway, Host, wait_until};

#[test]
fn logins_work_both_ways_at_every_step_and_the_old_wiring_leaves_no_trace() {
    for gateway_step in [0, 2] {
        let fleet = Fleet::new();
        let [gw, ws1, db1] = ["gw", "ws1", "db1"].map(|name| fleet.host(name));
        [&gw, &ws1, &db1].iter().for_each(|host| host.use_release(Some(1)));
        gw.sh("avouch gateway init --name gw").ok();
        let gw = Gateway::run(&gw);
        let settings = |host: &Host| host.sh("grep -r '' /etc/ssh /etc/pam.d | sort").ok();
        let before = [&ws1, &db1].map(settings);
        gw.admin("user add alice; avouch rule add --from '*' --to '*'");
        let agents = [(&ws1, "alice"), (&db1, "asmith")].map(|(host, account)| {
            host.add_account(account, 1000);
            host.start_sshd();
            let agent = gw.enroll(host);
            gw.admin(&format!("user link alice {account}@{}", host.name()));
            agent
        });
        let check = |step: &str| {
            for _ in 0..2 {
                agents.iter().for_each(Agent::wait_until_in_step);
            }
            let there_and_back =
                ws1.sh_as("alice", "ssh -o BatchMode=yes db1 ssh -o BatchMode=yes ws1 id -un");
            assert_eq!(
                (&*there_and_back.stdout, &*there_and_back.stderr),
                ("alice\n", ""),
                "{step}"
            );
        };
        check("at first");

        for (step, before) in before.iter().map(Some).chain([None]).enumerate() {
            if step == gateway_step {
                gw.host.use_release(None);
                gw.restart();
                check("a new gateway");
            }
            let Some((agent, before)) = agents.get(step).zip(before) else { continue };
            agent.host.use_release(None);
            agent.restart();
            check("a new agent with the old wiring");
            let own_keys =
                "rm -f key*; ssh-keygen -qt ed25519 -N '' -C own -f key; eval $(ssh-agent)
                ssh-add -q key; ssh -A db1 ssh-add -l";
            assert!(ws1.sh_as("alice", own_keys).ok().ends_with(" own (ED25519)"));
            // The old wiring is also cleaned without first being brought up to date.
            if gateway_step == 2 {
                agent.host.sh("avouch agent uninstall").ok();
                assert_eq!(settings(&agent.host), *before);
            }
            agent.host.sh("avouch agent install").ok();
            check("new wiring");
        }
        wait_until("no certificate is shown", || {
            !ws1.sh("ssh-keyscan -c db1").stdout.contains("-cert-")
        });
        assert!(
            gw.events_with(&[("kind", "alert")]).iter().all(|alert| alert["reason"] == "upgrade")
        );
        for (agent, before) in agents.iter().zip(before) {
            agent.host.sh("avouch agent uninstall").ok();
            assert_eq!(settings(&agent.host), before);
        }
    }
}

//! A cluster under logins and guesses, through one fault after another.
//!
//! With `--nocapture` it prints, for each fault, the longest time without a login.

mod checker;
mod clients;

use std::thread;

use avouch_tests::{Standard, cluster, wait_until};

use self::{
    checker::{Records, check},
    clients::{Clients, now},
};

const ONE_GUESS_A_SECOND: &str = "[limits]\nlongest_wait = '1s'";

/// Ends the clients' loops when the test panics too.
struct Ending<'a>(&'a Clients<'a>);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.stop();
    }
}

#[test]
fn through_every_fault_no_ticket_is_used_twice_no_limit_passed_and_no_event_lost() {
    let (fleet, gw2, pg1) = cluster(ONE_GUESS_A_SECOND);
    let Standard { gw, ws1, db1, ws1_agent, db1_agent, .. } = &fleet;
    let (pg2, gateways) = (fleet.fleet.host("pg2"), [gw, &gw2]);
    pg2.start_standby_of(&pg1);
    let clients = &Clients::new(&fleet);
    let (mut alone, mut absent) = (Vec::new(), Vec::new());

    let serving_ws1 = || {
        let status = ws1.sh("avouch agent status --json").stdout;
        gateways[usize::from(status.contains("gw2:"))]
    };
    // While a host has no gateway it limits guesses alone, which `may_isolate` allows for.
    let mut fault = |name: &str, may_isolate: bool, cause: &mut dyn FnMut()| {
        clients.wait_for_progress();
        let start = now();
        cause();
        clients.wait_for_progress();
        for host in [ws1, db1] {
            let is_level = "avouch agent status --json | grep -q '\"ready\":true,\"spooled\":0'";
            wait_until("the host has caught up", || host.sh(is_level).succeeded());
        }
        alone.extend(may_isolate.then_some(start..now()));
        println!("{name}: {}", clients.describe_since(start));
    };

    thread::scope(|scope| {
        let _ending = Ending(clients);
        clients.start(scope);
        fault("no fault", false, &mut || ());
        fault("kill a gateway", false, &mut || {
            let gateway = serving_ws1();
            gateway.daemon.kill();
            clients.wait_for_progress();
            gateway.start();
        });
        fault("cut a gateway off from the database", true, &mut || {
            let gateway = serving_ws1();
            gateway.host.cut_off_from(&pg1);
            clients.wait_for_progress();
            [&gateway.host, &pg1].into_iter().for_each(|host| host.heal());
        });
        fault("cut an agent off until a login fails", true, &mut || {
            ws1.drop_incoming("th sport 7443");
            clients.wait_for_a_failure();
            ws1.heal();
        });
        fault("lose 10% of packets", true, &mut || {
            [ws1, db1].into_iter().for_each(|host| host.lose_packets(10));
            gateways
                .iter()
                .for_each(|it| it.host.drop_incoming("th dport 7443 numgen random mod 100 < 10"));
            (0..2).for_each(|_| clients.wait_for_progress());
            [ws1, db1, &gw.host, &gw2.host].into_iter().for_each(|host| host.heal());
        });
        fault("block UDP", false, &mut || {
            gateways.iter().for_each(|gateway| gateway.host.block_udp());
            clients.wait_for_progress();
            gateways.iter().for_each(|gateway| gateway.host.heal());
        });
        fault("promote the standby", true, &mut || {
            pg1.pg_ctl("stop --mode immediate");
            pg2.pg_ctl("promote");
        });
        fault("restart everything in turn", true, &mut || {
            pg2.pg_ctl("restart --mode fast");
            gateways.iter().for_each(|gateway| gateway.restart());
            let start = now();
            [ws1_agent, db1_agent].into_iter().for_each(|agent| agent.restart());
            absent.push(start..now());
        });
    });

    let records = Records { alone, absent, ..clients.records() };
    let mut events = Vec::new();
    wait_until("the audit has caught up", || {
        events = gw.events();
        !check(&records, &events).iter().any(|finding| finding.contains("lost"))
    });
    assert_eq!(check(&records, &events), [] as [String; 0]);
    gateways.iter().for_each(|gateway| drop(gateway.admin("audit verify")));
    checker::assert_it_can_fail(&records, &events);
}

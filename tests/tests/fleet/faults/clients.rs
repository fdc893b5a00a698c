//! People and guessers who keep records of their own.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    thread::Scope,
    time::SystemTime,
};

use avouch_tests::{Host, Standard, wait_until};
use serde_json::Value;

use super::checker::{Guess, Records};

pub(super) struct Clients<'a> {
    fleet: &'a Standard,
    records: Mutex<Records>,
    /// When each login ended, and whether it got in.
    logins: Mutex<Vec<(f64, bool)>>,
    guesses: AtomicU32,
    stopped: AtomicBool,
}

pub(super) fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

impl<'a> Clients<'a> {
    pub(super) fn new(fleet: &'a Standard) -> Self {
        fleet.gw.admin("rule add --from ws1 --to db1 --service demo");
        for host in [&fleet.ws1, &fleet.db1] {
            host.add_account("victim", 3000);
            host.set_password("victim", "right");
            host.record_password_checks();
        }
        let (records, logins, guesses, stopped) = Default::default();
        Self { fleet, records, logins, guesses, stopped }
    }

    pub(super) fn start<'s>(&'s self, scope: &'s Scope<'s, '_>) {
        let steps: [fn(&Self); 4] = [
            Self::log_in,
            Self::race_a_ticket,
            |it| it.guess(&it.fleet.ws1),
            |it| it.guess(&it.fleet.db1),
        ];
        for step in steps {
            scope.spawn(move || {
                while !self.stopped.load(Relaxed) {
                    step(self);
                }
            });
        }
    }

    pub(super) fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    fn log_in(&self) {
        let got_in = self.fleet.ws1.sh_as("alice", "ssh -o BatchMode=yes db1 true").succeeded();
        self.logins.lock().unwrap().push((now(), got_in));
        self.records.lock().unwrap().ssh_logins += usize::from(got_in);
    }

    /// Presents one ticket twice at once, and once more afterwards.
    fn race_a_ticket(&self) {
        let ticket = self.fleet.ws1.sh_as("alice", "avouch ticket db1 --service demo");
        if ticket.succeeded() {
            let redeem = format!("echo {} | avouch redeem --service demo --json", ticket.ok());
            let answers =
                self.fleet.db1.sh(&format!("{redeem} & {redeem} & wait; {redeem}")).stdout;
            let event = |line: &str| line.parse::<Value>().unwrap()["event"].as_u64().unwrap();
            self.records.lock().unwrap().tickets.push(answers.lines().map(event).collect());
        }
    }

    /// Each guess has a source of its own, by which its event is found.
    fn guess(&self, host: &Host) {
        let [.., high, low] = self.guesses.fetch_add(1, Relaxed).to_be_bytes();
        let script = format!("pamtester -I rhost=198.18.{high}.{low} sshd victim authenticate");
        host.script(&script).stdin("wrong\n").run().fails();
    }

    /// Waits until every kind of client has got somewhere.
    pub(super) fn wait_for_progress(&self) {
        let counts = || {
            let records = self.records.lock().unwrap();
            [records.ssh_logins, records.tickets.len(), self.guesses.load(Relaxed) as usize]
        };
        let before = counts();
        wait_until("the clients get on", || {
            counts().iter().zip(before).all(|(now, then)| *now >= then + 2)
        });
    }

    pub(super) fn wait_for_a_failure(&self) {
        let failures = || self.logins.lock().unwrap().iter().filter(|(_, got_in)| !got_in).count();
        let before = failures();
        wait_until("a login fails", || failures() > before);
    }

    pub(super) fn describe_since(&self, start: f64) -> String {
        let logins = self.logins.lock().unwrap();
        let (good, bad): (Vec<(f64, bool)>, Vec<_>) =
            logins.iter().partition(|(_, got_in)| *got_in);
        let gaps =
            good.windows(2).filter(|pair| pair[1].0 > start).map(|pair| pair[1].0 - pair[0].0);
        let failed = bad.iter().filter(|(time, _)| *time > start).count();
        format!(
            "{failed} logins failed; at most {:.1} s between two that got in",
            gaps.fold(0.0, f64::max)
        )
    }

    pub(super) fn records(&self) -> Records {
        let checks = [&self.fleet.ws1, &self.fleet.db1].into_iter().flat_map(|host| {
            let guess = |(time, source)| Guess { host: host.name().into(), time, source };
            host.password_checks().into_iter().map(guess)
        });
        Records { guesses: checks.collect(), ..self.records.lock().unwrap().clone() }
    }
}

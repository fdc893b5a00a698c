//! The limiter in simulated time: worked cases, and random histories against a plain model.

use std::{collections::HashMap, convert::Infallible};

use avouch_protocol::{Id, Source, Span, Timestamp, view::GuessLimits};
use proptest::{prelude::*, test_runner::RngSeed};

use crate::*;

const DAY: i64 = 86_400_000;

/// A ledger in memory, and the clock.
#[derive(Default)]
struct World {
    now: i64,
    limits: GuessLimits,
    tallies: HashMap<String, (Tally, Timestamp)>,
    familiar: HashMap<String, Timestamp>,
}

impl Ledger for World {
    type Error = Infallible;

    fn tally(&mut self, key: &str) -> Result<Option<Tally>, Infallible> {
        Ok(self
            .tallies
            .get(key)
            .filter(|kept| kept.1.millis() > self.now)
            .map(|kept| kept.0.clone()))
    }

    fn keep_tally(&mut self, key: &str, tally: &Tally, until: Timestamp) -> Result<(), Infallible> {
        self.tallies.insert(key.into(), (tally.clone(), until));
        Ok(())
    }

    fn is_familiar(&mut self, key: &str) -> Result<bool, Infallible> {
        Ok(self.familiar.get(key).is_some_and(|until| until.millis() > self.now))
    }

    fn keep_familiar(&mut self, key: &str, until: Timestamp) -> Result<(), Infallible> {
        self.familiar.insert(key.into(), until);
        Ok(())
    }
}

impl World {
    fn with<T>(&mut self, act: impl FnOnce(&mut Limiter<'_, Self>) -> Result<T, Infallible>) -> T {
        let (limits, now) = (self.limits.clone(), Timestamp::from_millis(self.now));
        act(&mut Limiter { ledger: self, limits: &limits, now }).unwrap()
    }

    fn ask(&mut self, guess: &Guess) -> Verdict {
        self.with(|limiter| limiter.take_turn(guess, Id::random()))
    }

    /// The wait in milliseconds before `guess` gets a turn.
    fn wait(&mut self, guess: &Guess) -> i64 {
        let tallies = self.tallies.clone();
        let verdict = self.ask(guess);
        self.tallies = tallies;
        if let Verdict::Wait(wait) = verdict { wait.millis() } else { 0 }
    }

    /// Waits for the turn, and takes it.
    fn attempt(&mut self, guess: &Guess, passed: bool) {
        self.now += self.wait(guess);
        let Verdict::Granted(turn) = self.ask(guess) else { panic!("no turn after the wait") };
        self.with(|limiter| limiter.finish(&turn, passed));
    }
}

/// Source 0 is the host's console; any other is an address.
fn guess(host: u8, user: u8, source: u8) -> Guess {
    let source = match source {
        0 => Source::Console { terminal: "tty1".parse().unwrap() },
        n => Source::Network { address: [192, 0, 2, n].into() },
    };
    Guess {
        checker: Default::default(),
        host: format!("h{host}").parse().unwrap(),
        user: format!("u{user}"),
        uid: Some(1000),
        source,
    }
}

#[test]
fn the_wait_doubles_from_one_second_to_sixty() {
    let (mut world, guess) = (World::default(), guess(1, 1, 1));
    let waits = [(); 8].map(|()| {
        world.attempt(&guess, false);
        world.wait(&guess) / 1000
    });
    assert_eq!(waits, [1, 2, 4, 8, 16, 32, 60, 60]);
    world.attempt(&guess, true);
    assert_eq!(world.wait(&guess), 0);
}

#[test]
fn a_turn_without_a_result_fails_after_ten_seconds() {
    let (mut world, guess) = (World::default(), guess(1, 1, 1));
    assert!(matches!(world.ask(&guess), Verdict::Granted(_)));
    world.now = 9_999;
    assert_eq!(world.ask(&guess), Verdict::Queued);
    world.now = 10_000;
    assert_eq!(world.ask(&guess), Verdict::Wait(Span::seconds(1)));
}

#[test]
fn bots_on_many_addresses_do_not_slow_the_owner() {
    let mut world = World::default();
    world.limits.trusted_networks = vec!["192.0.2.200/32".parse().unwrap()];
    world.attempt(&guess(1, 1, 1), true);
    (10..30).for_each(|address| world.attempt(&guess(1, 1, address), false));
    assert_eq!(world.wait(&guess(2, 1, 99)), 60_000);
    let own_login = Guess { source: Source::Local { uid: 1000 }, ..guess(1, 1, 1) };
    for owner in [guess(1, 1, 1), guess(1, 1, 0), guess(2, 1, 200), own_login] {
        assert_eq!(world.wait(&owner), 0, "{owner:?}");
    }
}

#[test]
fn a_lying_host_cannot_clear_or_push_out_failures_seen_elsewhere() {
    let mut world = World::default();
    world.limits.forget_after = Span::days(1);
    (0..8).for_each(|_| world.attempt(&guess(1, 1, 1), false));
    (0..200).for_each(|_| world.attempt(&guess(2, 1, 1), false));
    world.attempt(&guess(2, 1, 1), true);
    world.attempt(&guess(1, 1, 1), false);
    assert_eq!(world.wait(&guess(1, 1, 1)), 60_000);
}

#[test]
fn a_right_password_clears_no_one_elses_failures_on_the_port() {
    let mut world = World::default();
    (0..3).for_each(|_| world.attempt(&guess(1, 1, 1), false));
    world.attempt(&guess(1, 2, 1), true);
    world.attempt(&guess(1, 3, 1), false);
    assert_eq!(world.wait(&guess(1, 4, 1)), 8_000);
}

#[test]
fn users_behind_a_shared_address_do_not_wait_for_each_other() {
    let mut world = World::default();
    world.limits.shared_addresses = vec!["192.0.2.0/24".parse().unwrap()];
    world.attempt(&guess(1, 1, 1), false);
    assert_eq!([1, 2].map(|user| world.wait(&guess(1, user, 1))), [1000, 0]);
}

/// The rules again, as questions about one list of every guess ever granted.
#[derive(Default)]
struct Model(Vec<Past>);

struct Past {
    who: (u8, u8, u8),
    lane: Lane,
    started: i64,
    result: Option<(bool, i64)>,
}

impl Past {
    /// When this guess became a failure, if it has.
    fn failed(&self, now: i64) -> Option<i64> {
        let deadline = self.started + 10_000;
        match self.result {
            Some((passed, at)) if at < deadline => (!passed).then_some(at),
            _ => (deadline <= now).then_some(deadline),
        }
    }

    fn shares(&self, port: bool, (host, user, source): (u8, u8, u8), lane: Lane) -> bool {
        let same_console = source != 0 || self.who.0 == host;
        same_console
            && if port { self.who.2 == source } else { self.who.1 == user && self.lane == lane }
    }
}

impl Model {
    fn lane(&self, who: (u8, u8, u8), now: i64) -> Lane {
        let succeeded =
            |past: &Past| matches!(past.result, Some((true, at)) if now - at < 30 * DAY);
        match who.2 {
            0 => Lane::Console,
            _ if self.0.iter().any(|past| past.who == who && succeeded(past)) => Lane::Familiar,
            _ => Lane::Other,
        }
    }

    /// The wait, and whether another guess is being checked.
    fn predict(&self, who: (u8, u8, u8), now: i64) -> (i64, bool) {
        let (mut wait, mut queued) = (0, false);
        for port in [true, false] {
            let lane = self.lane(who, now);
            let shared: Vec<_> =
                self.0.iter().filter(|past| past.shares(port, who, lane)).collect();
            let cleared = |failure: &Past, at: i64| {
                let same =
                    |past: &&&Past| (past.who.0, past.who.1) == (failure.who.0, failure.who.1);
                shared
                    .iter()
                    .filter(same)
                    .any(|past| matches!(past.result, Some((true, t)) if t >= at))
            };
            let times =
                shared.iter().filter_map(|past| past.failed(now).filter(|at| !cleared(past, *at)));
            let times: Vec<_> = times.filter(|at| now - at < 900_000).collect();
            if let Some(last) = times.iter().max() {
                wait = wait.max(last + (1000_i64 << (times.len() - 1).min(6)).min(60_000) - now);
            }
            queued |=
                shared.iter().any(|past| past.result.is_none() && now < past.started + 10_000);
        }
        (wait, queued)
    }
}

#[derive(Debug, Clone)]
enum Step {
    Ask((u8, u8, u8)),
    Finish(prop::sample::Index, bool),
    Pass(i64),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        40 => (0..2u8, 0..2u8, 0..4u8).prop_map(Step::Ask),
        30 => (any::<prop::sample::Index>(), prop::bool::weighted(0.2)).prop_map(|(i, p)| Step::Finish(i, p)),
        30 => prop::sample::select(vec![1, 499, 999, 1999, 4000, 9999, 60_000]).prop_map(Step::Pass),
        1 => prop::sample::select(vec![899_000, 16 * DAY]).prop_map(Step::Pass),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(434), cases: 400, ..Default::default() })]

    #[test]
    fn the_limiter_agrees_with_the_model(steps in prop::collection::vec(step(), 1..300)) {
        let (mut world, mut model, mut open) = (World::default(), Model::default(), Vec::new());
        for step in steps {
            // No two steps share an instant, so that the model can order them by time alone.
            world.now += 1;
            match step {
                Step::Pass(millis) => world.now += millis,
                Step::Ask(who) => match (world.ask(&guess(who.0, who.1, who.2)), model.predict(who, world.now)) {
                    (Verdict::Wait(wait), (expected, _)) => prop_assert_eq!(wait.millis(), expected),
                    (Verdict::Queued, expected) => prop_assert_eq!(expected, (0, true)),
                    (Verdict::Granted(turn), expected) => {
                        prop_assert_eq!((expected, model.lane(who, world.now)), ((0, false), turn.lane));
                        model.0.push(Past { who, lane: turn.lane, started: world.now, result: None });
                        open.push((model.0.len() - 1, turn));
                    }
                },
                Step::Finish(..) if open.is_empty() => {}
                Step::Finish(which, passed) => {
                    let (index, turn) = open.swap_remove(which.index(open.len()));
                    world.with(|limiter| limiter.finish(&turn, passed));
                    model.0[index].result = Some((passed, world.now));
                }
            }
        }
    }
}

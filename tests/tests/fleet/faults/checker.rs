//! Reads what the clients saw against what the audit says.

use std::{collections::HashSet, ops::Range};

use serde_json::Value;

#[derive(Clone, Default)]
pub(super) struct Records {
    /// For each ticket that was handed out, the event of each time that it was redeemed.
    pub(super) tickets: Vec<Vec<u64>>,
    pub(super) ssh_logins: usize,
    /// Those that reached the real password check.
    pub(super) guesses: Vec<Guess>,
    /// When a host may have had no gateway, and so kept the limit for itself only.
    pub(super) alone: Vec<Range<f64>>,
    /// When an agent was not running, and so neither limited nor recorded.
    pub(super) absent: Vec<Range<f64>>,
}

#[derive(Clone)]
pub(super) struct Guess {
    pub(super) host: String,
    pub(super) time: f64,
    pub(super) source: String,
}

/// Everything that is wrong.
pub(super) fn check(records: &Records, events: &[Value]) -> Vec<String> {
    let of = |kind: &str, service: &str| -> Vec<_> {
        events.iter().filter(|it| it["kind"] == kind && it["service"] == service).collect()
    };
    let mut findings = Vec::new();
    let mut require = |holds: bool, finding: String| findings.extend((!holds).then_some(finding));

    let logins = of("login", "demo");
    for uses in &records.tickets {
        require(uses.len() <= 1, format!("a ticket was used twice: {uses:?}"));
    }
    for id in records.tickets.concat() {
        require(logins.iter().any(|it| it["id"] == id), format!("login {id} was lost"));
    }
    require(of("vouch", "demo").len() >= records.tickets.len(), "a vouch was lost".into());
    require(of("login", "ssh").len() >= records.ssh_logins, "an ssh login was lost".into());

    let mut seen = HashSet::new();
    for event in events.iter().filter(|it| it["kind"] == "login" || it["kind"] == "logout") {
        let is_first = event["cause"].as_u64().is_none_or(|cause| seen.insert(cause));
        require(is_first, format!("doubled: {event}"));
    }

    let (failures, during) = (of("failure", "ssh"), |times: &[Range<f64>], guess: &Guess| {
        times.iter().any(|it| it.contains(&guess.time))
    });
    let mut guesses: Vec<_> =
        records.guesses.iter().filter(|it| !during(&records.absent, it)).collect();
    guesses.sort_by(|a, b| a.time.total_cmp(&b.time));
    for (index, guess) in guesses.iter().enumerate() {
        let recorded = failures.iter().filter(|it| it["port"] == guess.source).count();
        require(recorded >= 1, format!("the guess from {} was lost", guess.source));
        require(recorded <= 1, format!("the guess from {} was doubled", guess.source));
        for next in guesses[index + 1..].iter().take_while(|next| next.time - guess.time < 1.0) {
            let were_apart = during(&records.alone, guess) || during(&records.alone, next);
            let finding = format!("the limit was passed by {} and {}", guess.source, next.source);
            require(were_apart && next.host != guess.host, finding);
        }
    }
    findings
}

/// Spoils sound records in each way, and expects the finding.
pub(super) fn assert_it_can_fail(records: &Records, events: &[Value]) {
    let finds = |words: &str, spoil: &dyn Fn(&mut Records, &mut Vec<Value>)| {
        let (mut records, mut events) = (records.clone(), events.to_vec());
        spoil(&mut records, &mut events);
        assert!(check(&records, &events).iter().any(|it| it.contains(words)), "{words}");
    };
    let first = |kind: &str| events.iter().find(|it| it["kind"] == kind).unwrap().clone();
    let (login, guess) = (records.tickets.concat()[0], &records.guesses[0]);
    finds("used twice", &|records, _| records.tickets.push(vec![login, login]));
    finds("was lost", &|_, events| events.retain(|it| it["id"] != login));
    finds("was lost", &|_, events| events.retain(|it| it["port"] != guess.source));
    finds("doubled", &|_, events| events.push(first("login")));
    finds("doubled", &|_, events| events.push(first("failure")));
    finds("limit was passed", &|records, _| {
        records.guesses.push(Guess { time: guess.time + 0.5, ..guess.clone() })
    });
}

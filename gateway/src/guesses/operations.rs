//! `avouch limit`: ports and users with failures against them.

use std::collections::HashMap;

use avouch_api::{Done, LimitClear, LimitList, LimitRow, Outcome, Perform};
use avouch_limiter::{Tally, TallyKey};
use avouch_protocol::AccountName;
use avouch_store::Event;
use serde_json::json;

use crate::{
    admin::call::{AdminCall, Change},
    directory::lookup::find_person,
    error::{Error, Result},
    limits::{
        KnownName,
        user_key::{self, NAME, PERSON},
    },
    officers::actor::NOTHING,
};

/// An attack from many sources leaves more than anyone could read.
const MOST_LISTED: usize = 1000;

impl Perform<LimitList, Error> for AdminCall {
    async fn perform(&self, _: LimitList) -> Result<Outcome<LimitRow>> {
        let (store, limits) = (&self.store, self.gateway.settings.limits.guesses());
        let (now, mut worst, mut total) = (store.now().await?, Vec::new(), 0);
        let trim = |worst: &mut Vec<(usize, _, String)>| {
            worst.sort_by(|a, b| b.cmp(a));
            worst.truncate(MOST_LISTED);
        };
        let note = |key, mut tally: Tally| {
            tally.settle(&limits, now);
            if tally.failures() > 0 {
                total += 1;
                worst.push((tally.failures(), tally.next_turn(&limits), key));
            }
            if worst.len() > 2 * MOST_LISTED {
                trim(&mut worst);
            }
        };
        store.scan(note).await?;
        trim(&mut worst);
        let mut names = HashMap::new();
        store.scan(|user, KnownName(name)| drop(names.insert(user, name))).await?;

        let rows = worst.iter().map(|(failures, next, key)| {
            let TallyKey { port, user, lane, console } = TallyKey::parse(key);
            let person = user.and_then(|user| user.strip_prefix(PERSON));
            let account = user.and_then(|user| names.get(user));
            LimitRow {
                port: port.map(Into::into),
                user: person
                    .or(account.map(AccountName::as_str))
                    .or(user.map(|_| "(unknown name)"))
                    .map(Into::into),
                person: person.map(Into::into),
                account: account.cloned(),
                name_digest: user.and_then(|user| user.strip_prefix(NAME)).map(Into::into),
                lane: lane.map(Into::into),
                host: console.map(Into::into),
                failures: *failures,
                wait_seconds: (*next - now).ceil_seconds().max(0),
            }
        });
        let if_empty = "No port or user has a recent failure.";
        let outcome = Outcome::table("port user lane failures wait_seconds", rows, if_empty);
        Ok(match total > MOST_LISTED {
            true => outcome.noting(format!("These are the worst {MOST_LISTED} of {total}.")),
            false => outcome,
        })
    }
}

impl Perform<LimitClear, Error> for AdminCall {
    async fn perform(&self, clear: LimitClear) -> Result<Done> {
        let (directory, mut keys) = (&self.directory, Vec::new());
        if let Some(person) = &clear.person {
            find_person(directory, person)?;
        }
        let account = clear.account.as_ref().map(|name| user_key::of_name(directory, name));
        let users: Vec<_> = clear.person.iter().map(user_key::of_person).chain(account).collect();
        let collect = |key: String, _: Tally| {
            let TallyKey { port, user, .. } = TallyKey::parse(&key);
            let is_port = clear.port.as_ref().is_some_and(|wanted| port == Some(wanted.as_str()));
            if clear.all || is_port || users.iter().any(|wanted| user == Some(wanted)) {
                keys.push(key);
            }
        };
        self.store.scan(collect).await?;
        let outcome = self.change(move |change| clear_limits(change, &clear, &keys)).await;
        self.gateway.wait_cache.clear();
        outcome
    }
}

fn clear_limits(change: &mut Change<'_, '_>, clear: &LimitClear, keys: &[String]) -> Result<Done> {
    let mut failures = 0;
    for key in keys {
        // A guess that is being checked keeps its turn.
        if let Some(mut tally) = change.transaction.get::<Tally>(key)? {
            failures += tally.pardon();
            change.transaction.put(
                key,
                &tally,
                change.transaction.now + avouch_limiter::TURN_LENGTH,
            );
        }
    }
    let LimitClear { person, account, port, all } = clear;
    let about = Event {
        person: person.clone(),
        account: account.clone(),
        port: port.clone(),
        ..Event::default()
    };
    change.record("limit clear", about, Some(json!({ "failures": failures, "all": all })), NOTHING);
    Ok(Outcome::done(format!("Cleared {failures} failures.")))
}

//! `avouch limit`: ports and users with failures against them.

use std::collections::HashMap;

use anyhow::Result;
use avouch_limiter::{Tally, TallyKey};
use avouch_protocol::{AccountName, PersonId, Port};
use avouch_store::{Event, Snapshot};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    admin::{
        call::{AdminCall, Change},
        outcome::Outcome,
    },
    directory::lookup::find_person,
    limits::{
        KnownName,
        user_key::{self, NAME, PERSON},
    },
    officers::actor::NOTHING,
};

/// An attack from many sources leaves more than anyone could read.
const MOST_LISTED: usize = 1000;

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LimitCommand {
    /// List the ports and users that have recent failures, the worst first
    List,
    /// Forget the failures of a user or a port, so that no wait is left
    Clear(Clear),
}

#[derive(clap::Args, Serialize, Deserialize)]
#[group(required = true, multiple = true)]
pub struct Clear {
    /// A person
    #[arg(long = "user", alias = "person", value_name = "PERSON")]
    person: Option<PersonId>,
    /// An account name that is linked to no one
    #[arg(long, value_name = "NAME")]
    account: Option<AccountName>,
    /// A port, as `avouch limit list` spells it
    #[arg(long)]
    port: Option<Port>,
    /// Every user and every port
    #[arg(long, conflicts_with_all = ["person", "account", "port"])]
    all: bool,
}

impl AdminCall {
    pub(crate) async fn limit(&self, command: LimitCommand) -> Result<Outcome> {
        match command {
            LimitCommand::List => self.list_limits().await,
            LimitCommand::Clear(clear) => self.clear_limits(clear).await,
        }
    }

    async fn list_limits(&self) -> Result<Outcome> {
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
            json!({
                "port": port, "person": person, "account": account, "lane": lane, "host": console,
                "name_digest": user.and_then(|user| user.strip_prefix(NAME)),
                "user": person.or(account.map(AccountName::as_str)).or(user.map(|_| "(unknown name)")),
                "failures": failures, "wait_seconds": (*next - now).ceil_seconds().max(0),
            })
        });
        let if_empty = "No port or user has a recent failure.";
        let outcome = Outcome::table("port user lane failures wait_seconds", rows, if_empty);
        Ok(match total > MOST_LISTED {
            true => outcome.noting(format!("These are the worst {MOST_LISTED} of {total}.")),
            false => outcome,
        })
    }

    async fn clear_limits(&self, clear: Clear) -> Result<Outcome> {
        let (directory, mut keys) = (&self.directory, Vec::new());
        if let Some(person) = &clear.person {
            find_person(directory, person)?;
        }
        let users = clear.users(directory);
        let collect = |key: String, _: Tally| {
            let TallyKey { port, user, .. } = TallyKey::parse(&key);
            let is_port = clear.port.as_ref().is_some_and(|wanted| port == Some(wanted.as_str()));
            if clear.all || is_port || users.iter().any(|wanted| user == Some(wanted)) {
                keys.push(key);
            }
        };
        self.store.scan(collect).await?;
        let outcome = self.change(move |it| it.clear_limits(&clear, &keys)).await;
        self.gateway.wait_cache.clear();
        outcome
    }
}

impl Clear {
    fn users(&self, directory: &Snapshot) -> Vec<String> {
        let account = self.account.as_ref().map(|name| user_key::of_name(directory, name));
        self.person.iter().map(user_key::of_person).chain(account).collect()
    }
}

impl Change<'_, '_> {
    fn clear_limits(&mut self, clear: &Clear, keys: &[String]) -> Result<Outcome> {
        let mut failures = 0;
        for key in keys {
            // A guess that is being checked keeps its turn.
            if let Some(mut tally) = self.transaction.get::<Tally>(key)? {
                failures += tally.pardon();
                self.transaction.put(
                    key,
                    &tally,
                    self.transaction.now + avouch_limiter::TURN_LENGTH,
                );
            }
        }
        let Clear { person, account, port, all } = clear;
        let about = Event {
            person: person.clone(),
            account: account.clone(),
            port: port.clone(),
            ..Event::default()
        };
        self.record(
            "limit clear",
            about,
            Some(json!({ "failures": failures, "all": all })),
            NOTHING,
        );
        Ok(Outcome::done(format!("Cleared {failures} failures.")))
    }
}

//! What is wrong with this gateway, for its log, its metrics and `avouch doctor`.

use std::fmt::Display;

use avouch_protocol::{Span, Timestamp};
use avouch_store::{Event, StoreError, Transaction, state};
use serde::{Deserialize, Serialize};

use crate::{cluster::clock::Clock, gateway::Gateway};

/// A failover takes less, and needs no one's attention.
const LONG_FAILURE: Span = Span::seconds(30);

/// A chore whose latest try failed.
pub(crate) struct Failure {
    since: Timestamp,
    cause: String,
}

/// What a restore has ended, until an officer acknowledges the alert with this ID.
#[derive(Serialize, Deserialize)]
pub(crate) struct Restored {
    pub(crate) alert: u64,
    pub(crate) message: String,
}
state!(Restored = "restored");

impl Gateway {
    /// Every chore's result goes here. A cause is logged once, however often it recurs.
    pub(crate) fn note_chore(&self, chore: &'static str, result: Result<(), impl Display>) {
        let Err(error) = result else {
            if let Some((_, failure)) = self.failing.remove(chore) {
                tracing::info!("{chore} works again");
                self.alert_if_long(chore, failure);
            }
            return;
        };
        self.metrics.count_failed_chore();
        let new = || Failure { since: Timestamp::now(), cause: String::new() };
        let mut failure = self.failing.entry(chore).or_insert_with(new);
        if failure.cause != error.to_string() {
            failure.cause = error.to_string();
            tracing::warn!("{chore} failed: {error}");
        }
    }

    /// While it failed, the store may have taken no alert.
    fn alert_if_long(&self, chore: &str, Failure { since, cause }: Failure) {
        if Timestamp::now() - since < LONG_FAILURE {
            return;
        }
        let (name, since) = (&self.member.name, since.readable());
        let message = format!("on {name}, {chore} failed from {since} until now: {cause}");
        let store = self.store.clone();
        let record = |transaction: &mut Transaction<'_>| {
            Ok::<_, StoreError>(transaction.record(Event::alert("gateway-unwell", message)))
        };
        tokio::spawn(async move { store.write(record).await });
    }

    pub(crate) async fn problems(&self) -> Result<Vec<String>, StoreError> {
        let full = self.store.is_full().then_some(StoreError::Full);
        let of_store = self.store.failure().or(full).map(|error| error.to_string());
        let own_cause = |failure: &Failure| Some(&failure.cause) != of_store.as_ref();
        let of_chores: Vec<_> = (self.failing.iter())
            .filter(|failure| own_cause(failure))
            .map(|failure| {
                let (chore, since) = (failure.key(), failure.since.readable());
                format!("{chore} has failed since {since}: {}", failure.cause)
            })
            .collect();
        let mut problems = Vec::from_iter(of_store.into_iter().chain(of_chores));
        problems.extend(Clock::of(&self.store)?.problem());
        if let Some(Restored { alert, message }) = self.store.lately("")?
            && !crate::alerts::operations::is_acknowledged(&self.store, alert).await?
        {
            problems
                .push(format!("{message} Once that is seen to, run `avouch alert ack {alert}`."));
        }
        Ok(problems)
    }
}

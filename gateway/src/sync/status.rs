//! Which gateway is syncing, and how the last sync went. All gateways share it.

use avouch_protocol::{Id, Span, Timestamp};
use avouch_store::{Event, StoreError, Transaction, state};
use serde::{Deserialize, Serialize};

/// If a gateway dies in a sync, another takes over after this long.
pub(crate) const LEASE: Span = Span::seconds(15);

#[derive(Default, Clone, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Status {
    /// The sync that is running, and until when that holds.
    lease: Option<(Id, Timestamp)>,
    pub(crate) started: Option<Timestamp>,
    pub(crate) succeeded: Option<Timestamp>,
    /// Why the last one changed nothing, or did not finish.
    pub(crate) problem: Option<String>,
    pub(crate) remarks: Vec<String>,
}
state!(Status = "sync");

/// How a sync ended.
pub(crate) enum Ending {
    Done { remarks: Vec<String> },
    Held(String),
    Failed(String),
}

impl Status {
    fn of(transaction: &mut Transaction<'_>) -> Result<Self, StoreError> {
        Ok(transaction.get("ldap")?.unwrap_or_default())
    }

    fn keep(&self, transaction: &mut Transaction<'_>) {
        transaction.put("ldap", self, Timestamp::MAX);
    }

    /// Returns whether `run` may start: none is running, and none has started within `pause`.
    pub(crate) fn begin(
        transaction: &mut Transaction<'_>,
        run: Id,
        pause: Span,
    ) -> Result<bool, StoreError> {
        let (status, now) = (Self::of(transaction)?, transaction.now);
        let is_free = status.lease.is_none_or(|(_, until)| until <= now)
            && status.started.is_none_or(|it| now - it >= pause || it > now);
        if is_free {
            Self { lease: Some((run, now + LEASE)), started: Some(now), ..status }
                .keep(transaction);
        }
        Ok(is_free)
    }

    /// Returns whether no later sync has begun, whose reading of the source is newer.
    pub(crate) fn renew(transaction: &mut Transaction<'_>, run: Id) -> Result<bool, StoreError> {
        let status = Self::of(transaction)?;
        let is_ours = status.lease.is_some_and(|(holder, _)| holder == run);
        if is_ours {
            Self { lease: Some((run, transaction.now + LEASE)), ..status }.keep(transaction);
        }
        Ok(is_ours)
    }

    /// The same trouble is alerted once, however many syncs meet it.
    pub(crate) fn end(
        transaction: &mut Transaction<'_>,
        run: Id,
        ending: Ending,
    ) -> Result<(), StoreError> {
        let before = Self::of(transaction)?;
        if before.lease.is_none_or(|(holder, _)| holder != run) {
            return Ok(());
        }
        let mut after = Self { lease: None, ..before.clone() };
        let (reason, news) = match ending {
            Ending::Done { remarks } => {
                let new = remarks.iter().find(|it| !before.remarks.contains(it)).cloned();
                (after.succeeded, after.problem, after.remarks) =
                    (Some(transaction.now), None, remarks);
                ("sync-conflict", new)
            }
            Ending::Held(why) => ("sync-held", after.set_problem(why)),
            Ending::Failed(why) => ("sync-failed", after.set_problem(why)),
        };
        news.map(|message| transaction.record(Event::alert(reason, message)));
        after.keep(transaction);
        Ok(())
    }

    fn set_problem(&mut self, why: String) -> Option<String> {
        let why: String = why.replace(char::is_control, " ").chars().take(500).collect();
        (self.problem.replace(why.clone()).as_ref() != Some(&why)).then_some(why)
    }
}

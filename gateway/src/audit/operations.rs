//! `avouch audit`: each query answers with one bounded page.

use std::time::Duration;

use anyhow::{Result, ensure};
use avouch_protocol::{PublicKey, Timestamp};
use avouch_store::{
    Anchor, EventFilter, Fault, Head, Reader, StoreError, StoredEvent, Summary, Verifier, state,
    trail,
};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    admin::{
        call::AdminCall,
        outcome::{Layout, Outcome},
    },
    audit::filter::Filter,
};

const PAGE: u64 = 1000;

/// How long a follower's query is held while nothing happens.
const HOLD: Duration = Duration::from_secs(20);

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AuditQuery {
    /// List one page of events, newest first
    #[command(name = "list")]
    Search {
        #[command(flatten)]
        filter: Filter,
        /// The page before this event
        #[arg(long)]
        before: Option<u64>,
        /// How many, up to 1,000
        #[arg(long, default_value_t = 100)]
        limit: u64,
    },
    /// The IDs of the oldest and the newest event, as `first` and `last`. With `seal`, the newest
    /// is a checkpoint if one can be written.
    #[command(skip)]
    Extent { seal: bool },
    /// The matches after an event, in the chain's order, up to `last`. Without that, it waits.
    #[command(skip)]
    After { filter: Filter, after: u64, last: Option<u64> },
    /// Show the whole way, from host to host, of which an event is a part
    Trail {
        /// The event's ID
        event: u64,
    },
    /// Say how long the chain is, when it was last signed, and what the last check found
    Status,
    /// Sign the audit so far, and give the checkpoint
    Checkpoint,
    /// Check the hash chain, the checkpoints and the hosts' signatures
    Verify {
        #[arg(skip)]
        key: Option<PublicKey>,
        #[arg(skip)]
        anchor: Option<Anchor>,
    },
}

/// What the latest check of the whole chain found.
#[derive(Default, Serialize, Deserialize)]
struct Verified {
    time: Timestamp,
    found: serde_json::Value,
}
state!(Verified = "verified");

impl AdminCall {
    pub(crate) async fn audit(&self, query: AuditQuery) -> Result<Outcome> {
        let store = &self.store;
        match query {
            AuditQuery::Search { filter, before, limit } => {
                let limit = limit.clamp(1, PAGE);
                let found =
                    store.read(move |it| it.search(&filter.for_store(), before, limit)).await?;
                let next =
                    found.last().filter(|_| found.len() as u64 == limit).map(StoredEvent::id);
                Ok(Outcome { next: next.transpose()?, ..events(&found)? })
            }
            AuditQuery::Extent { seal } => {
                let Head { first, last, .. } = self.head(seal).await?;
                Ok(Outcome::fields("first last", json!({ "first": first, "last": last })))
            }
            AuditQuery::After { filter, after, last } => {
                self.events_after(&filter.for_store(), after, last).await
            }
            AuditQuery::Trail { event } => {
                let found = store.read(move |reader| trail(reader, event)).await?;
                ensure!(!found.is_empty(), "there is no event {event}; see `avouch audit list`");
                events(&found)
            }
            AuditQuery::Status => self.chain_status().await,
            AuditQuery::Checkpoint => {
                let id = store.seal().await?.checkpoint;
                events(store.read(move |reader| reader.event(id)).await?.as_slice())
            }
            AuditQuery::Verify { key: None, anchor: None } => {
                let outcome = self.verify(None, None).await?;
                let found = outcome.rows.first().cloned().unwrap_or_default();
                // A full disk must not keep the verdict from being given.
                let _ = store
                    .write(move |it| {
                        it.put("", &Verified { time: it.now, found }, Timestamp::MAX);
                        anyhow::Ok(())
                    })
                    .await;
                Ok(outcome)
            }
            AuditQuery::Verify { key, anchor } => self.verify(key, anchor).await,
        }
    }

    async fn chain_status(&self) -> Result<Outcome> {
        let store = &self.store;
        let Head { first, last, checkpoint, .. } = store.read(Reader::head).await?;
        let signed = store
            .read(move |reader| reader.event(checkpoint))
            .await?
            .map(|it| it.event())
            .transpose()?;
        let Verified { time, found } = store.get(String::new()).await?.unwrap_or_default();
        let row = json!({
            "first": first, "last": last, "checkpoint": checkpoint, "signed": signed.map(|it| it.time),
            "checked": (!found.is_null()).then_some(time), "verified": found["verified"], "fault": found["fault"],
        });
        Ok(Outcome::fields("first last checkpoint signed checked verified fault", row))
    }

    /// A full disk must not keep the audit from being read.
    async fn head(&self, seal: bool) -> Result<Head> {
        if seal && let Ok(head) = self.store.seal().await {
            return Ok(head);
        }
        Ok(self.store.read(Reader::head).await?)
    }

    async fn events_after(
        &self,
        filter: &EventFilter,
        after: u64,
        last: Option<u64>,
    ) -> Result<Outcome> {
        if last.is_none() {
            let mut newest = self.store.watch_events();
            let _ = tokio::time::timeout(HOLD, newest.wait_for(|id| *id > after)).await.map(drop);
        }
        let limit = last.map_or(PAGE, |last| last.saturating_sub(after).min(PAGE));
        let mut found = self.store.read(move |it| it.events_after(after, limit)).await?;
        let end = found.last().map(StoredEvent::id).transpose()?;
        let next = end.or(last).unwrap_or(after);
        found
            .retain(|it| filter.is_empty() || it.event().is_ok_and(|event| filter.matches(&event)));
        Ok(Outcome { next: last.is_none_or(|last| next < last).then_some(next), ..events(&found)? })
    }

    /// The checkpoints must be by the fleet's own key, which whoever edits the database lacks.
    async fn verify(&self, key: Option<PublicKey>, anchor: Option<Anchor>) -> Result<Outcome> {
        let store = &self.store;
        let head = store.verified_head().await?;
        let key = key.unwrap_or(store.directory().keyring.audit_key_at(head.last));
        let (mut verifier, mut after) =
            (Verifier::new(Some(key), anchor), head.first.saturating_sub(1));
        while after < head.last {
            let limit = PAGE.min(head.last - after);
            let page = store.read(move |reader| reader.events_after(after, limit)).await?;
            let Some(end) = page.last() else { break };
            after = end.id()?;
            let checked = move || check(&mut verifier, &page).map(|()| verifier);
            verifier = tokio::task::spawn_blocking(checked).await??;
        }
        if after < head.last {
            verifier.reject(Fault::CutOff(after + 1, head.last));
        }
        let verdict = verifier.finish();
        let was_pruned = store.read(Reader::head).await?.first > head.first;
        ensure!(
            verdict.is_ok() || !was_pruned,
            "retention removed records meanwhile; run this again"
        );
        Ok(Outcome::of_verdict(verdict))
    }
}

impl Outcome {
    /// What `audit verify` says of a chain.
    pub fn of_verdict(verdict: Result<Summary, Fault>) -> Self {
        let summary = match verdict {
            Ok(summary) => summary,
            Err(fault) => {
                let row = json!({ "verified": false, "fault": fault.to_string() });
                return Self { is_no: true, ..Self::lines([format!("Not sound: {fault}.")], row) };
            }
        };
        let Summary { first, last, checkpoints, host_signatures, unsigned, lost, key } = &summary;
        let mut lines = vec![format!(
            "Records {first} to {last} verify, with {checkpoints} checkpoints and {host_signatures} hosts' signatures."
        )];
        lines.extend(key.map(|key| format!("The checkpoints are by the key {key}.")));
        lines.extend(
            (*unsigned > 0).then(|| format!("The last {unsigned} are not under a checkpoint yet.")),
        );
        lines.extend(
            (*lost > 0)
                .then(|| format!("{lost} between them were lost when the database was put back.")),
        );
        let mut row = json!(summary);
        row["verified"] = true.into();
        Self::lines(lines, row)
    }
}

fn check(verifier: &mut Verifier, page: &[StoredEvent]) -> Result<(), StoreError> {
    for stored in page {
        verifier.push(stored.json().unwrap_or_default().to_string().as_bytes());
        if !stored.is_filed_right() {
            verifier.reject(Fault::Changed(stored.id()?));
        }
    }
    Ok(())
}

fn events(found: &[StoredEvent]) -> Result<Outcome> {
    let rows = found.iter().map(StoredEvent::json).collect::<Result<Vec<_>, _>>()?;
    Ok(Outcome::rows(rows, Layout::Events))
}

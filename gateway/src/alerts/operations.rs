//! `avouch alert`: open alerts, and the sinks that they go to.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Result, ensure};
use avouch_protocol::Timestamp;
use avouch_store::{Event, EventFilter, Kind, StoredEvent, state};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::{task::spawn_blocking, time::timeout};

use crate::{
    admin::{
        call::{AdminCall, Change},
        outcome::Outcome,
        page::Page,
    },
    alerts::{
        groups::{AlertGroup, group},
        message::Message,
    },
    officers::actor::NOTHING,
};

/// Only this many of the newest alerts can be open.
const MOST_OPEN: usize = 10_000;

const PAGE: u64 = 500;

/// `alert test` waits no longer, though a mail server may take ten minutes.
const TRIAL: Duration = Duration::from_secs(20);

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AlertCommand {
    /// List the alerts that no one has acknowledged, by reason and subject, newest first
    List(Listing),
    /// Acknowledge an alert, and the earlier ones of its group
    Ack {
        /// The alert's event
        id: u64,
        /// And every earlier one
        #[arg(long)]
        earlier: bool,
        /// That one alone
        #[arg(long, conflicts_with = "earlier")]
        #[serde(default)]
        only: bool,
    },
    /// Show each sink's last delivery, backlog and last error
    Sinks,
    /// Send a test alert to every sink
    Test,
}

#[derive(clap::Args, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Listing {
    #[command(flatten)]
    #[serde(flatten)]
    page: Page,
    /// One row for each alert
    #[arg(long)]
    each: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct Acknowledged {
    /// Every alert up to this event, and these besides.
    through: u64,
    others: BTreeSet<u64>,
}
state!(Acknowledged = "acknowledged");

impl AdminCall {
    pub(crate) async fn alert(&self, command: AlertCommand) -> Result<Outcome> {
        match command {
            AlertCommand::List(listing) => self.list_alerts(&listing).await,
            AlertCommand::Ack { id, earlier, only } => {
                let open = self.open_alerts().await?;
                let ids = match (earlier, only) {
                    (true, _) => open.iter().map(|alert| alert.id).filter(|it| *it <= id).collect(),
                    (_, true) => vec![id],
                    _ => group_up_to(&open, id),
                };
                let left = open.iter().map(|alert| alert.id).filter(|it| !ids.contains(it));
                let through = left.min().map_or(id, |oldest| id.min(oldest - 1));
                self.change(move |it| it.acknowledge((id, earlier), ids, through)).await
            }
            AlertCommand::Sinks => {
                let all = self.gateway.settings.alerts.statuses(&self.store).await?;
                let columns = "sink failing last_delivery backlog set_aside last_error";
                let if_empty = "The gateway has no sink; add one to gateway.toml.";
                Ok(Outcome::table(columns, all.iter().map(|it| json!(it)), if_empty))
            }
            AlertCommand::Test => self.try_sinks().await,
        }
    }

    /// Newest first.
    async fn open_alerts(&self) -> Result<Vec<Event>> {
        let open = self.stored_open_alerts().await?;
        Ok(open.iter().map(StoredEvent::event).collect::<Result<_, _>>()?)
    }

    async fn stored_open_alerts(&self) -> Result<Vec<StoredEvent>> {
        let (store, mut all) = (&self.store, Vec::new());
        let Acknowledged { through, others } = store.get(String::new()).await?.unwrap_or_default();
        while all.len() < MOST_OPEN {
            let before = all.last().map(StoredEvent::id).transpose()?;
            let filter = EventFilter { kind: Some(Kind::Alert), ..EventFilter::default() };
            let page = store.read(move |reader| reader.search(&filter, before, PAGE)).await?;
            let is_last = (page.len() as u64) < PAGE || before.is_some_and(|it| it <= through);
            all.extend(page);
            if is_last {
                break;
            }
        }
        all.retain(|alert| alert.id().is_ok_and(|id| id > through && !others.contains(&id)));
        Ok(all)
    }

    /// A group's row is its newest alert, with a few more fields.
    async fn list_alerts(&self, Listing { page, each }: &Listing) -> Result<Outcome> {
        const NONE: &str = "No alert is open.";
        let stored = self.stored_open_alerts().await?;
        if *each {
            let rows = stored.iter().map(StoredEvent::json).collect::<Result<Vec<_>, _>>()?;
            return Ok(page.table(
                ("id time reason message", NONE),
                rows,
                Value::to_string,
                |it| it,
            ));
        }
        let alerts = stored.iter().map(StoredEvent::event).collect::<Result<Vec<_>, _>>()?;
        let mut rows = Vec::new();
        for AlertGroup { subject, members } in group(&alerts) {
            let (newest, oldest) = (members[0], members[members.len() - 1]);
            let mut row = stored[newest].json()?;
            (row["subject"], row["alerts"]) = (json!(subject), json!(members.len()));
            (row["first"], row["last"]) = (json!(alerts[oldest].time), json!(alerts[newest].time));
            rows.push(row);
        }
        let columns = "id reason subject alerts first last message";
        Ok(page.table((columns, NONE), rows, Value::to_string, |it| it))
    }

    async fn try_sinks(&self) -> Result<Outcome> {
        let sinks = self.gateway.settings.alerts.sinks();
        ensure!(
            !sinks.is_empty(),
            "the gateway has no sink; add one to gateway.toml and restart it"
        );
        let trials = sinks.into_iter().map(|sink| {
            let message = Message::trial(&self.gateway.member.name);
            let (name, trial) = (sink.name(), spawn_blocking(move || sink.deliver(&message)));
            async move {
                let error = match timeout(TRIAL, trial).await {
                    Ok(Ok(result)) => result.err().map(|failure| failure.to_string()),
                    _ => Some(format!("no answer in {} s", TRIAL.as_secs())),
                };
                json!({ "sink": name, "delivered": error.is_none(), "error": error })
            }
        });
        let rows = join_all(trials).await;
        let is_no = rows.iter().any(|row| row["delivered"] == false);
        Ok(Outcome { is_no, ..Outcome::table("sink delivered error", rows, "") })
    }
}

/// Alerts that came after the one that an officer has seen stay open.
fn group_up_to(open: &[Event], id: u64) -> Vec<u64> {
    let ids = |it: AlertGroup| Vec::from_iter(it.members.iter().map(|at| open[*at].id));
    let found = group(open).into_iter().map(ids).find(|ids| ids.contains(&id));
    found.unwrap_or(vec![id]).into_iter().filter(|it| *it <= id).collect()
}

impl Change<'_, '_> {
    /// With `ids` acknowledged, no alert up to the event `through` is open.
    fn acknowledge(
        &mut self,
        (id, earlier): (u64, bool),
        ids: Vec<u64>,
        through: u64,
    ) -> Result<Outcome> {
        let is_alert = self.transaction.event(id)?.is_some_and(|event| event.kind == Kind::Alert);
        ensure!(is_alert, "event {id} is not an alert; see `avouch alert list`");
        let before: Acknowledged = self.transaction.get("")?.unwrap_or_default();
        let (through, mut others, count) = (before.through.max(through), before.others, ids.len());
        others.extend(ids);
        others = others.into_iter().rev().filter(|id| *id > through).take(MOST_OPEN).collect();
        self.transaction.put("", &Acknowledged { through, others }, Timestamp::MAX);
        let after = Some(json!({ "alert": id, "alerts": count, "earlier": earlier }));
        self.record("alert ack", Event::default(), NOTHING, after);
        Ok(Outcome::done(if count > 1 {
            format!("Acknowledged. That closes {count} alerts.")
        } else {
            "Acknowledged.".into()
        }))
    }
}

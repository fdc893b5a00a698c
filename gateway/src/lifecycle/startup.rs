//! Opens a gateway. Format 1 forgot a link when it went, but its audit did not, so former links are
//! read from there, once.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use avouch_policy::{FormerLink, Link, Record, UidRange};
use avouch_protocol::{Dirs, HostName, Timestamp};
use avouch_store::{Event, EventFilter, Kind, Store, StoreError, StoredEvent, Transaction, state};
use serde::{Deserialize, Serialize};

use crate::{
    approvals::change_request, directory::draft::Draft, gateway::Gateway, lifecycle::upgrade,
    officers::actor::Actor,
};

const PAGE: u64 = 1000;

#[derive(Serialize, Deserialize)]
struct Recovered;
state!(Recovered = "former links recovered");

/// A link as an event gives it.
#[derive(Deserialize)]
struct Recorded {
    #[serde(flatten)]
    link: Link,
    #[serde(default)]
    uids: BTreeMap<HostName, u32>,
}

enum Step {
    Linked(Link),
    Unlinked(Recorded, Timestamp),
}

pub(crate) async fn recover_former_links(store: &Store) -> Result<()> {
    if store.peek::<Recovered>(String::new()).await?.is_some() {
        return Ok(());
    }
    let (mut steps, mut before) = (Vec::new(), None);
    loop {
        let filter = EventFilter { kind: Some(Kind::Admin), ..EventFilter::default() };
        let page = store.read(move |reader| reader.search(&filter, before, PAGE)).await?;
        before = page.last().map(StoredEvent::id).transpose()?;
        steps.extend(page.iter().filter_map(|stored| step(stored.event().ok()?)));
        if (page.len() as u64) < PAGE {
            break;
        }
    }
    let replay = move |transaction: &mut Transaction<'_>| {
        if transaction.get::<Recovered>("")?.is_some() {
            return Ok(());
        }
        let mut draft = Draft::new(&transaction.directory(), transaction.now, &Actor::avouch());
        for step in steps.into_iter().rev() {
            match step {
                Step::Linked(link) => {
                    draft.take_steps(draft.directory.forgetting_holders(&link.accounts, |_| true))
                }
                Step::Unlinked(Recorded { link, uids }, ended) => {
                    draft.set(FormerLink { uids, ..draft.directory.as_former(&link, ended) })
                }
            }
        }
        transaction.put("", &Recovered, Timestamp::MAX);
        Ok(draft.store(transaction)?)
    };
    store.write(replay).await
}

fn step(Event { action, before, after, time, .. }: Event) -> Option<Step> {
    match action?.as_str() {
        "user link" => Some(Step::Linked(serde_json::from_value(after?).ok()?)),
        "user unlink" => Some(Step::Unlinked(serde_json::from_value(before?).ok()?, time)),
        _ => None,
    }
}

async fn follow_uid_range(store: &Store, wanted: Option<UidRange>) -> Result<(), StoreError> {
    match (store.directory().uid_range, wanted) {
        (known, Some(range)) if known != wanted => {
            store.write(move |transaction| transaction.set(Record::UidRange(range))).await
        }
        (Some(range), None) => {
            store.write(move |transaction| transaction.unset(Record::UidRange(range))).await
        }
        _ => Ok(()),
    }
}

pub(crate) async fn open(dirs: &Dirs) -> Result<Arc<Gateway>> {
    let dirs = dirs.clone();
    let gateway = tokio::task::spawn_blocking(move || Gateway::open(&dirs)).await??;
    // A full disk must not keep the gateway from starting. The next start tries again.
    if let Err(error) = recover_former_links(&gateway.store).await {
        tracing::warn!("links that format 1 removed are not yet known to locks: {error:#}");
    }
    gateway.note_chore(upgrade::CHORE, upgrade::run(&gateway.store).await);
    let is_wanted = gateway.settings.second_officer;
    if let Err(error) =
        gateway.store.write(move |it| change_request::follow_settings(it, is_wanted)).await
    {
        tracing::warn!("second_officer is not yet as gateway.toml has it: {error}");
    }
    if let Err(error) = follow_uid_range(&gateway.store, gateway.settings.uids).await {
        tracing::warn!("uids is not yet as gateway.toml has it: {error}");
    }
    Ok(gateway.into())
}

//! Tells an agent when what it keeps on disk is out of date.

use std::{sync::Arc, time::Duration};

use avouch_policy::{Host, decision};
use avouch_protocol::{
    Refusal,
    wire::{HeldViews, Reply, ViewMarks},
};
use avouch_store::{Snapshot, Urgency};

use crate::{
    gateway::Gateway,
    serve::agents::call::{AgentCall, Queueing, in_transaction},
};

pub(crate) const NO_NEWS: Reply =
    Reply::View { fleet: None, host: None, marks: ViewMarks { fleet: None, host: None } };

/// Changes that come in a rush, as from a script, are looked at together.
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(100);

/// Answers at once, with every change that any gateway has acknowledged.
pub(crate) async fn compare(
    gateway: &Gateway,
    host: &Host,
    held: HeldViews,
) -> Result<Reply, Refusal> {
    let directory = gateway.in_time(gateway.store.current_directory()).await?;
    news(gateway, &directory, host, held)
}

/// Answers when there is news.
pub(crate) async fn watch(gateway: &Arc<Gateway>, host: &Host, held: HeldViews) -> Reply {
    let known = gateway.store.directory().hosts.get(&host.name).map(|host| host.trusts);
    if known.is_some_and(|known| held.trusts > known)
        && let Err(reason) =
            Box::pin(in_transaction(gateway, host, Queueing::NORMAL, move |call| {
                call.note_trust(held)
            }))
            .await
    {
        return reason.into();
    }
    let mut changes = gateway.store.watch_views();
    loop {
        let directory = gateway.store.directory();
        match news(gateway, &directory, host, held) {
            Ok(Reply::View { fleet: None, host: None, .. }) => {}
            news => return news.unwrap_or_else(Reply::from),
        }
        // Every idle agent has one of these waiting, so what is over soon is boxed.
        Box::pin(note_locks(gateway, host, directory.last_lock)).await;
        let seen = directory.view_revision;
        drop(directory);
        Box::pin(tokio::time::sleep(LOOK_AGAIN_AFTER)).await;
        if changes.wait_for(|revision| *revision != seen).await.is_err() {
            return Refusal::Unavailable.into();
        }
    }
}

/// A host that has no news has every lock in force. If that cannot be written, it stays pending.
async fn note_locks(gateway: &Arc<Gateway>, host: &Host, last: u64) {
    let noted = gateway.locks_noted.get(&host.id).map_or(0, |noted| *noted);
    let note = move |call: &mut AgentCall<'_, '_>| call.note_lock_taken(last);
    if noted >= last {
        return;
    }
    while let Err(why) =
        in_transaction(gateway, host, Queueing::on_presence(Urgency::Critical, host), note).await
    {
        let store = &gateway.store;
        if why != Refusal::Unavailable || !store.is_full() || !store.draw_on_spare_reserve() {
            return;
        }
    }
    gateway.locks_noted.insert(host.id, last);
}

fn news(
    gateway: &Gateway,
    directory: &Snapshot,
    host: &Host,
    held: HeldViews,
) -> Result<Reply, Refusal> {
    if directory.is_halted {
        return Err(Refusal::Unavailable);
    }
    let host = decision::current_host(directory, &host.name, host.id)?;
    Ok(gateway.views.news(gateway, directory, host, held))
}

//! How each sink is doing.

use std::collections::HashMap;

use avouch_protocol::Timestamp;
use avouch_store::{Reader, Store, StoreError};
use serde::Serialize;

use crate::alerts::{
    cursor::Cursor,
    letters::{self, Letter},
    message::Feed,
    outbox::key_of,
    settings::Alerts,
};

#[derive(Serialize)]
pub struct SinkStatus {
    pub sink: String,
    /// Its kind and its place among those, such as `webhook-2`. It names no one, for metrics.
    pub label: String,
    pub last_delivery: Option<Timestamp>,
    /// Events, or letters, that it has yet to take.
    pub backlog: u64,
    pub last_error: Option<String>,
    pub last_error_at: Option<Timestamp>,
    /// Its latest try failed.
    pub failing: bool,
    pub set_aside: u64,
}

impl SinkStatus {
    fn new(sink: String, label: String, cursor: Cursor, backlog: u64) -> Self {
        let Cursor { last_delivery, last_error, failures, set_aside, .. } = cursor;
        let (failing, (last_error_at, last_error)) = (failures > 0, last_error.unzip());
        Self { sink, label, last_delivery, backlog, last_error, last_error_at, failing, set_aside }
    }
}

impl Alerts {
    pub async fn statuses(&self, store: &Store) -> Result<Vec<SinkStatus>, StoreError> {
        let (mut all, mut of_kind) = (Vec::new(), HashMap::new());
        for sink in self.sinks() {
            let cursor = store.peek::<Cursor>(key_of(&sink.identity())).await?;
            let backlog = match (cursor.as_ref().map(|it| it.delivered), sink.feed()) {
                (None, _) => 0,
                (Some(after), Feed::EachEvent) => {
                    store.read(Reader::head).await?.last.saturating_sub(after)
                }
                (Some(after), _) => store.read(move |it| it.count_alerts_after(after)).await?,
            };
            let name = sink.name();
            let kind = name.split(' ').next().unwrap_or_default().to_owned();
            let place = of_kind.entry(kind.clone()).and_modify(|it| *it += 1).or_insert(1);
            all.push(SinkStatus::new(
                name,
                format!("{kind}-{place}"),
                cursor.unwrap_or_default(),
                backlog,
            ));
        }
        if !self.smtp.is_empty() {
            let cursor = store.peek(letters::NAME.into()).await?.unwrap_or_default();
            let backlog = store.read(Reader::count::<Letter>).await?;
            all.push(SinkStatus::new(letters::NAME.into(), "letters".into(), cursor, backlog));
        }
        Ok(all)
    }
}

//! How gateways show each other that they are alive.

use std::sync::Arc;

use avouch_protocol::{Id, Span, Timestamp};
use avouch_store::{StoreError, Transaction, state};
use serde::{Deserialize, Serialize};

use crate::gateway::Gateway;

/// When a gateway last reached the store. Kept under its name.
#[derive(Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    pub time: Timestamp,
    pub software: String,
    pub(crate) run: Id,
}
state!(Heartbeat = "beat");

impl Heartbeat {
    pub(crate) fn is_alive(&self, now: Timestamp) -> bool {
        self.time + HEARTBEAT_EVERY + Span::seconds(5) > now
    }
}

const HEARTBEAT_EVERY: Span = Span::seconds(10);

impl Gateway {
    pub(crate) fn beat(&self, transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
        let last = transaction.get::<Heartbeat>(self.member.name.as_str())?;
        if last.is_none_or(|last| {
            last.run != self.run || (transaction.now - last.time).abs() >= HEARTBEAT_EVERY
        }) {
            self.write_beat(transaction);
        }
        Ok(())
    }

    pub(crate) async fn beat_now(self: &Arc<Self>) -> Result<(), StoreError> {
        let gateway = self.clone();
        self.store
            .write(move |transaction| {
                gateway.write_beat(transaction);
                Ok(())
            })
            .await
    }

    fn write_beat(&self, transaction: &mut Transaction<'_>) {
        let beat = Heartbeat {
            time: transaction.now,
            software: env!("CARGO_PKG_VERSION").into(),
            run: self.run,
        };
        transaction.put(self.member.name.as_str(), &beat, beat.time + Span::days(400));
    }
}

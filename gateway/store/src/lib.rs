//! The fleet's durable state, on SQLite or PostgreSQL, and the audit's chain. It has all of a
//! gateway's SQL. Start with `store`.

pub mod audit;
pub mod background;
mod batch;
mod cache;
mod catch_up;
mod engine;
mod error;
mod fleeting;
mod halt;
mod head;
mod inspection;
mod ledger;
mod location;
mod migration;
mod postgres;
mod prefetch;
mod queue;
mod reader;
mod rekey;
mod reserve;
mod schema;
mod sealing;
mod shared;
mod snapshot;
mod sqlite;
mod staged;
mod staging;
pub mod store;
mod sweep;
#[cfg(any(test, feature = "testing"))]
mod testing;
#[cfg(test)]
mod tests;
mod trail;
mod transaction;
mod trial;
mod values;
mod writer;
mod writes;

#[cfg(feature = "testing")]
pub use self::testing::new_database;
pub use self::{
    audit::{
        event::{Event, EventFilter, Kind, Proof},
        verify::{Anchor, Fault, Summary, Verifier},
    },
    error::StoreError,
    head::Head,
    location::Location,
    postgres::url::with_absolute_paths,
    prefetch::{Prefetch, Reads},
    queue::Urgency,
    reader::{Reader, StoredEvent},
    rekey::Resealing,
    sealing::damage::Damage,
    snapshot::Snapshot,
    staged::Part,
    store::{Opener, Store},
    trail::trail,
    transaction::Transaction,
    trial::Savepoint,
    values::State,
};

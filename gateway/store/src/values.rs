//! Values that are kept under a key until they expire. The name of each kind is stored, and never changes.

use avouch_limiter::{Spent, Streak, Tally};
use avouch_policy::{ForwardedLogin, Ticket};
use avouch_protocol::{Timestamp, wire::Notice};
use serde::{Serialize, de::DeserializeOwned};

use crate::error::StoreError;

/// The JSON and its expiry, or `None` where it is known that there is no value.
pub(crate) type Known = Option<(String, Timestamp)>;

/// A value kept under a key until it expires: tickets, limits and the like.
pub trait State: Serialize + DeserializeOwned {
    /// Stored with each value, so it never changes.
    const KIND: &'static str;
}

/// `state!(Ticket = "ticket")` lets the store keep a type.
#[macro_export]
macro_rules! state {
    ($type:ty = $kind:literal) => {
        impl $crate::State for $type {
            const KIND: &'static str = $kind;
        }
    };
}
state!(Tally = "tally");
state!(Spent = "budget");
state!(Streak = "streak");
state!(Notice = "notice");
state!(Ticket = "ticket");
state!(ForwardedLogin = "forwarded login");

pub(crate) fn parse<T: DeserializeOwned>(body: &str) -> Result<T, StoreError> {
    serde_json::from_str(body).map_err(StoreError::damaged)
}

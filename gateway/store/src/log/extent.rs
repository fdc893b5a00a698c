//! What the head says of the log: where it starts and ends.

use avouch_protocol::{Digest, Timestamp};
use serde::{Deserialize, Serialize};

use super::entry::{Link, Place};
use crate::{engine::Statement, error::StoreError, head::Head, keys::Keys};

const LABEL: &str = "avouch log 1";

#[derive(Clone, Default)]
pub(crate) struct Extent {
    /// The position of the oldest entry that still holds.
    pub(crate) first: u64,
    pub(crate) last: Place,
    pub(crate) link: Link,
    pub(crate) change: Change,
}

/// The latest entry that is not routine.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Change {
    pub(crate) place: Place,
    pub(crate) time: Timestamp,
}

/// With the seal of the audit's head, beside which alone it holds.
type Stored = (u64, Place, String, Change, Digest);

impl Extent {
    pub(crate) fn open(head: Head, text: &str, keys: &Keys) -> Result<Self, StoreError> {
        let seal = head.verified(&keys.secret)?.seal;
        let open = || {
            let (first, last, link, change, beside): Stored = keys.decrypt(LABEL, text)?;
            (beside == seal).then_some(Self { first, last, link: link.parse().ok()?, change })
        };
        open().ok_or(StoreError::damaged("no gateway wrote what the head says of the log"))
    }

    pub(crate) fn update(&self, head: Head, keys: &Keys) -> Statement {
        let head = head.sealed(&keys.secret);
        let stored: Stored = (self.first, self.last, self.link.to_string(), self.change, head.seal);
        head.update(keys.encrypt(LABEL, &stored))
    }
}

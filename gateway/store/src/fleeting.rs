//! Budgets that will be whole again within a moment.
//!
//! Each ticket spends two budgets, and a row for each would cost more than the ticket's own. So
//! these share one row. A lone gateway keeps them in memory, since it cannot restart that soon.

use std::collections::HashMap;

use avouch_limiter::Spent;
use avouch_protocol::{Span, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{
    sealing::row::Name,
    state,
    values::{Known, State},
};

const MOMENT: Span = Span::from_millis(100);

/// A budget that is here is newer than its own row. Its expiry only ever rises, so once it has
/// expired, that row has too.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Fleeting(HashMap<String, Known>);
state!(Fleeting = "fleeting budgets");

impl Fleeting {
    pub(crate) fn name() -> Name {
        Name::new(Self::KIND, "")
    }

    pub(crate) fn may_hold(name: &Name) -> bool {
        name.kind == Spent::KIND
    }

    pub(crate) fn get(&self, name: &Name) -> Option<&Known> {
        self.0.get(&name.key)
    }

    /// Takes the fleeting ones out of what a batch has written, and forgets those that are over.
    pub(crate) fn take_from(&mut self, written: &mut HashMap<Name, Known>, now: Timestamp) {
        let expiry = |value: &Known| value.as_ref().map(|(_, expires)| *expires);
        self.0.retain(|_, value| expiry(value) > Some(now));
        let taken = written.extract_if(|name, value| {
            Self::may_hold(name) && expiry(value).is_some_and(|it| it <= now + MOMENT)
        });
        self.0.extend(taken.map(|(name, value)| (name.key, value)));
        for name in written.keys().filter(|name| Self::may_hold(name)) {
            self.0.remove(&name.key);
        }
    }

    pub(crate) fn expires(&self) -> Timestamp {
        self.0.values().flatten().map(|(_, expires)| *expires).max().unwrap_or_default()
    }
}

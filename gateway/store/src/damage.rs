//! What is said of rows that no gateway left as they are.

use avouch_protocol::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{audit::event::Event, state};

const LONGEST_NAME: usize = 200;

/// While it is stored the fleet is halted: something is missing that no gateway remembers.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Damage {
    /// The names of the rows that were lost.
    pub rows: Vec<String>,
    /// What else is wrong.
    pub remarks: Vec<String>,
    /// The time of the latest mark that has shown a roll-back, if one has.
    pub rolled_back: Option<Timestamp>,
    /// What hosts have given back, in words.
    #[serde(default)]
    pub recovered: Vec<String>,
}
state!(Damage = "damage");

#[derive(Clone, Copy)]
pub(crate) enum Harm {
    Added,
    Changed,
    Deleted,
    PutBack,
}

impl Harm {
    /// The name may be of an intruder's choosing.
    pub(crate) fn alert(self, name: &str, is_mended: bool) -> Event {
        let what = match self {
            Self::Added => "was added to",
            Self::Changed => "was changed in",
            Self::Deleted => "was deleted from",
            Self::PutBack => "was put back from an older copy in",
        };
        let then =
            if is_mended { "that gave no access, and is undone" } else { "the true row is lost" };
        let name: String = name.chars().take(LONGEST_NAME).collect();
        alert(format!("the row {name:?} {what} the database, and not by a gateway; {then}"))
    }
}

pub(crate) fn alert(message: String) -> Event {
    Event::alert("store-tampered", message)
}

pub(crate) fn rollback_alert(message: String) -> Event {
    Event::alert("store-rolled-back", message)
}

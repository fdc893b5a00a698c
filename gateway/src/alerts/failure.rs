//! Why a message was not delivered, and so what to do with it.

use std::{fmt, time::Duration};

/// What a server says is cut to this many characters.
const LONGEST: usize = 300;

#[derive(Debug, Clone)]
pub(crate) struct Failure {
    pub(crate) kind: FailureKind,
    why: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FailureKind {
    /// The sink takes nothing for now, whatever the message.
    Unreachable,
    /// It has asked for this long a pause.
    Wait(Duration),
    /// It has failed at this message, and may or may not take it later.
    Deferred,
    /// It will never take this message.
    Refused,
}

impl Failure {
    pub(crate) fn new(kind: FailureKind, why: impl fmt::Display) -> Self {
        let plain = |letter: char| if letter.is_control() { ' ' } else { letter };
        Self { kind, why: format!("{why:#}").chars().take(LONGEST).map(plain).collect() }
    }

    pub(crate) fn unreachable(why: impl fmt::Display) -> Self {
        Self::new(FailureKind::Unreachable, why)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.why)
    }
}

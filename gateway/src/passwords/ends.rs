//! Audits the passwords that time has locked (CSC-STD-002-85, section 4.3.5).

use avouch_password::{Lifetimes, State};
use avouch_protocol::{Span, Timestamp};
use avouch_store::{Event, Kind, StoreError, Transaction, state};
use serde::{Deserialize, Serialize};

use crate::passwords::records::PasswordEntry;

/// Logins wait while every password is read. The lock itself does not wait for this.
const LOOK_EVERY: Span = Span::minutes(60);

#[derive(Serialize, Deserialize)]
struct Looked(Timestamp);
state!(Looked = "password ends");

pub(crate) fn record_ends(
    transaction: &mut Transaction<'_>,
    rules: &Lifetimes,
) -> Result<(), StoreError> {
    let (now, last) = (transaction.now, transaction.get::<Looked>("")?);
    if last.as_ref().is_some_and(|last| now - last.0 < LOOK_EVERY) {
        return Ok(());
    }
    transaction.put("", &Looked(now), Timestamp::MAX);
    let Some(Looked(last)) = last else { return Ok(()) };
    for (person, entry) in transaction.all::<PasswordEntry>()? {
        let action = match [last, now].map(|time| entry.life.state(rules, time)) {
            [State::Locked | State::Lapsed, _] => continue,
            [_, State::Locked] => "lock",
            [_, State::Lapsed] => "lapse",
            _ => continue,
        };
        let (person, action) = (person.parse().ok(), Some(action.into()));
        transaction.record(Event { person, action, ..Event::of(Kind::Password) });
    }
    Ok(())
}

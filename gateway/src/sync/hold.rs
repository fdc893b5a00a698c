//! A mistake in a provider's assignments looks like a great many people leaving, one by one. Past
//! the share that a sync may lock, further locks wait for an officer. A provider may never say them
//! again, so each is kept on its person's record.

use avouch_policy::{Directory, Person, Rank, Standing};
use avouch_protocol::Span;
use avouch_store::{Event, StoreError, Transaction, state};
use serde::{Deserialize, Serialize};

use crate::{
    alerts::warnings::warn,
    directory::{draft::Draft, lookup::SCIM},
    officers::credentials::Token,
    sync::step::{Wanted, is_too_many},
};

/// Locks are counted until there has been none for this long.
const QUIET: Span = Span::minutes(60);

/// An alert about leavers who are not locked comes again after this long.
const REMIND_AFTER: Span = Span::days(1);

const WAITS: &str = "SCIM is locking over a tenth of its people, so the rest wait for an officer; \
    `avouch source status` lists them, and `avouch sync --force` locks them";

#[derive(Default, Serialize, Deserialize)]
struct Locks {
    count: usize,
    is_held: bool,
    is_released: bool,
}
state!(Locks = "scim locks");

/// Whether SCIM has barred the person, and their lock waits for an officer.
pub(crate) fn is_held(person: &Person) -> bool {
    is_active(person) && person.source.as_ref().is_some_and(|source| source.is_barred)
}

pub(crate) fn held(directory: &Directory) -> impl Iterator<Item = &Person> {
    directory.people.values().filter(|person| is_held(person))
}

fn is_active(person: &Person) -> bool {
    person.standing == Standing::Active
        && person.source.as_ref().is_some_and(|source| source.id.starts_with(SCIM))
}

/// Counts the person's lock, or says that it must wait. Only someone who has held an account has
/// anything to lose, so only they count.
pub(crate) fn must_wait(
    transaction: &mut Transaction<'_>,
    person: &Person,
) -> Result<bool, StoreError> {
    let directory = transaction.directory();
    let id = &person.person;
    let has_held =
        directory.links_of(id).next().is_some() || directory.former_links_of(id).next().is_some();
    if is_held(person) || !is_active(person) || !has_held {
        return Ok(is_held(person));
    }
    let mut locks: Locks = transaction.get("")?.unwrap_or_default();
    let people =
        || directory.people.values().filter(|person| is_active(person)).count() + locks.count;
    let waits = !locks.is_released && is_too_many(locks.count + 1, people);
    if waits && !locks.is_held {
        transaction.record(Event::alert("sync-held", WAITS.into()));
    }
    locks.count += usize::from(!waits);
    locks.is_held = waits;
    transaction.put("", &locks, transaction.now + QUIET);
    Ok(waits)
}

/// Locks all who wait, and gives how many they were.
pub(crate) fn lock_held(draft: &mut Draft) -> usize {
    let directory = draft.directory.clone();
    let all: Vec<_> = held(&directory).filter_map(Wanted::disabled).collect();
    for wanted in &all {
        wanted.take(draft);
    }
    all.len()
}

/// Lets the rest of this wave of locks go through.
pub(crate) fn release(transaction: &mut Transaction<'_>) {
    transaction.put("", &Locks { is_released: true, ..Locks::default() }, transaction.now + QUIET);
}

/// What keeps SCIM's leavers from being locked.
#[derive(Clone, Copy)]
pub(crate) struct ScimHealth {
    has_people: bool,
    has_held_locks: bool,
}

impl ScimHealth {
    /// It looks at everyone, so it is for a thread on which no login waits.
    pub(crate) fn of(directory: &Directory) -> Self {
        Self {
            has_people: directory.people.values().any(is_active),
            has_held_locks: held(directory).next().is_some(),
        }
    }

    /// Raises each alert once a day, for as long as its cause lasts.
    pub(crate) fn remind(self, transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
        let again = transaction.now + REMIND_AFTER;
        if self.has_held_locks && transaction.get::<Locks>("")?.is_none() {
            warn(transaction, SCIM, Event::alert("sync-held", WAITS.into()), again)?;
        }
        if self.has_people
            && !transaction.all::<Token>()?.iter().any(|(_, token)| token.role == Rank::Scim)
        {
            let message = "no SCIM token works any more, so the provider's leavers are not locked; \
                run `avouch token add NAME --role scim`";
            warn(transaction, SCIM, Event::alert("sync-failed", message.into()), again)?;
        }
        Ok(())
    }
}

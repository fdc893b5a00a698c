//! Whose attempts are counted together across the fleet.

use avouch_protocol::{AccountName, Id, PersonId, report::name_digest};
use avouch_store::Snapshot;

pub(crate) const PERSON: &str = "person:";
pub(crate) const NAME: &str = "name:";

pub(crate) fn of_person(person: &PersonId) -> String {
    format!("{PERSON}{person}")
}

/// A name shares its key with the same name on hosts that have no such account.
pub(crate) fn of_name(snapshot: &Snapshot, name: &AccountName) -> String {
    of_digest(&name_digest(snapshot.keyring.name_key(), name.as_str().as_bytes()))
}

pub(crate) fn of_digest(digest: &Id) -> String {
    format!("{NAME}{digest}")
}

//! What the store keeps of passwords.

use avouch_password::{Life, Scheme, Stored};
use avouch_policy::Person;
use avouch_protocol::{Bytes, Digest, PersonId, Span, Timestamp};
use avouch_store::{StoreError, Transaction, state};
use serde::{Deserialize, Serialize};

/// Kept under the person's ID.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PasswordEntry {
    /// Absent while it waits to be claimed from a forwarded login.
    pub stored: Option<Stored>,
    #[serde(flatten)]
    pub life: Life,
    /// Newest first.
    pub earlier: Vec<Stored>,
    pub label: Option<PersonId>,
    /// The digest of the site's rules, as the person last accepted them.
    pub accepted: Option<Digest>,
}
state!(PasswordEntry = "password");

/// What holds for every password of the fleet.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PasswordSite {
    /// The settings for which a gateway tuned the scheme, and the scheme.
    pub(crate) tuned: Option<(String, Scheme)>,
    pub key_version: u32,
    /// Every password set before this is compromised.
    pub stolen: Timestamp,
}
state!(PasswordSite = "password site");

impl PasswordEntry {
    pub(crate) fn of(
        transaction: &mut Transaction<'_>,
        person: &PersonId,
    ) -> Result<Option<Self>, StoreError> {
        let (site, entry) =
            (PasswordSite::of(transaction)?, transaction.get::<Self>(person.as_str())?);
        Ok(entry.map(|entry| entry.under(&site)))
    }

    pub(crate) fn under(mut self, site: &PasswordSite) -> Self {
        self.life.is_compromised |= self.life.set <= site.stolen;
        self
    }

    pub(crate) fn keep(&self, transaction: &mut Transaction<'_>, person: &PersonId) {
        transaction.put(person.as_str(), self, Timestamp::MAX);
    }

    /// Starts a new life, and remembers up to `history` passwords before it.
    pub(crate) fn replace(&mut self, stored: Option<Stored>, life: Life, history: u8) {
        self.earlier.splice(..0, std::mem::replace(&mut self.stored, stored));
        self.earlier.truncate(history.into());
        self.life = life;
    }
}

/// Marks each person whose password is compromised. A host's own password for them may be the same
/// one, so hosts are told to fall back on it no more, even once the person has a new one.
pub(crate) fn mark_stolen_passwords(transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
    let site = PasswordSite::of(transaction)?;
    let directory = transaction.directory();
    for (id, entry) in transaction.all::<PasswordEntry>()? {
        let person = id.parse::<PersonId>().ok().and_then(|id| directory.people.get(&id));
        if let Some(person) = person.filter(|person| !person.password_was_stolen)
            && entry.under(&site).life.is_compromised
        {
            transaction.set(Person { password_was_stolen: true, ..person.clone() })?;
        }
    }
    Ok(())
}

impl PasswordSite {
    pub(crate) fn of(transaction: &mut Transaction<'_>) -> Result<Self, StoreError> {
        Ok(transaction.get("")?.unwrap_or_default())
    }

    pub(crate) fn keep(&self, transaction: &mut Transaction<'_>) {
        transaction.put("", self, Timestamp::MAX);
    }
}

/// No rule may accept an older code.
pub(crate) const LONGEST_CONFIRMATION: Span = Span::days(1);

/// Kept under the person's ID. Secrets are sealed, since a code cannot be checked against a hash.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Codes {
    pub secret: Option<Bytes>,
    pub last_step: u64,
    /// The digest of an officer's token, and its end.
    pub invitation: Option<(Digest, Timestamp)>,
    /// It takes over once its first code is typed, so a failed scan loses nothing.
    pub next: Option<(Bytes, Timestamp)>,
}
state!(Codes = "codes");

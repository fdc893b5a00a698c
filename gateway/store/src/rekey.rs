//! The store's part in replacing `master.key`.

use avouch_pki::Keyring;
use avouch_policy::Record;
use avouch_protocol::{Secret, SigningKey};

use crate::{error::StoreError, name::Name, row, sweep::ENTRIES_AT_ONCE, transaction::Transaction};

/// So many rows are sealed anew in one job, which holds no login up for long.
const AT_ONCE: usize = 500;

/// How far one way through all rows has come.
#[derive(Clone, Default)]
pub struct Resealing(Name);

impl Transaction<'_> {
    /// Seals the keyring under `master`, with a new secret and a new audit key in it. Rows under the
    /// old secret count until [`Self::reseal`] has been through them all.
    pub fn replace_master(&mut self, master: &Secret) -> Result<(), StoreError> {
        let (mut keyring, audit) =
            (Keyring::clone(&self.directory.keyring), SigningKey::generate());
        let last = self.checkpoint_naming(Some(audit.public()));
        keyring.replace_audit_key(audit, last);
        keyring.secrets.add();
        self.change_under(
            Record::Keyring { sealed: keyring.seal(master) },
            true,
            std::slice::from_ref(master),
        )?;
        self.checkpoint();
        Ok(())
    }

    /// Puts some more rows under the newest secret, and moves the log's start past the keyrings that
    /// an older `master.key` opens. Gives `None` once all that is done.
    pub fn reseal(&mut self, mut from: Resealing) -> Result<Option<Resealing>, StoreError> {
        let keyring = self.memory.entries.get(&Name::of_record("keyring"));
        let switch = keyring.map_or(0, |entry| entry.made.position);
        let older = self.memory.oldest().take_while(|(position, _)| *position < switch);
        self.writes.copied.extend(older.take(ENTRIES_AT_ONCE).map(|(_, name)| name.clone()));
        let mut is_done = !self.delete_leftovers()? && self.writes.copied.is_empty();

        let newest = self.directory.keys.number;
        let page = format!("WHERE (kind, key) > ($1, $2) ORDER BY kind, key LIMIT {AT_ONCE}");
        for (name, row) in self.select(&page, &row::key_of(&from.0))? {
            if let Some(row) = row.filter(|row| row.secret != newest) {
                self.writes.resealed.push((name.clone(), Some((row.body, row.expires))));
            }
            (from.0, is_done) = (name, false);
        }
        Ok((!is_done).then_some(from))
    }
}

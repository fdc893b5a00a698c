//! The store's part in replacing `master.key`.

use avouch_pki::Keyring;
use avouch_policy::Record;
use avouch_protocol::{Secret, SigningKey};

use crate::{
    error::StoreError,
    sealing::row::Name,
    transaction::{Transaction, known},
};

/// So many rows are sealed anew in one job, which holds no login up for long.
const AT_ONCE: usize = 500;

/// How far one way through all rows has come.
#[derive(Clone, Default)]
pub struct Resealing {
    tracked: Name,
    untracked: Name,
}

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

    /// Puts some more rows under the newest secret. Gives `None` once all have been.
    pub fn reseal(&mut self, mut from: Resealing) -> Result<Option<Resealing>, StoreError> {
        if crate::staging::is_under_way(self.mirror)
            || self.get::<crate::staged::Staging>("")?.is_some()
        {
            return Ok(Some(from));
        }
        let (newest, mut is_done) = (self.directory.keys.number, true);
        for (name, row) in self.mirror.after(&from.tracked).take(AT_ONCE) {
            self.writes.resealed.extend((row.secret != newest).then(|| name.clone()));
            (from.tracked, is_done) = (name.clone(), false);
        }
        let page = format!("WHERE (kind, key) > ($1, $2) ORDER BY kind, key LIMIT {AT_ONCE}");
        let after = [(*from.untracked.kind).into(), from.untracked.key.as_str().into()];
        for (name, row) in self.select(&page, &after)? {
            if let Some(row) = row.filter(|row| !name.is_tracked() && row.secret != newest) {
                self.writes.resealed_untracked.push((name.clone(), Some(known(row))));
            }
            (from.untracked, is_done) = (name, false);
        }
        Ok((!is_done).then_some(from))
    }
}

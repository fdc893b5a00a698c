//! The directory and the fleet's keys, as of one revision of the store.

use std::{ops::Deref, sync::Arc};

use avouch_pki::Keyring;
use avouch_policy::{Directory, Record};
use avouch_protocol::{Bytes, Id, Secret};

use crate::{
    background,
    engine::Engine,
    error::StoreError,
    keys::{self, Keys},
    log::entry::Entry,
    name::Name,
    staged::{Part, Staged, Staging},
    values::{State, parse},
};

/// The keys stand beside the directory, so that the code that decides never holds one.
#[derive(Clone)]
pub struct Snapshot {
    pub directory: Directory,
    pub keyring: Arc<Keyring>,
    /// Rises with each change of the directory. It is this gateway's own count.
    pub revision: u64,
    /// Rows are lost, so nothing here may be acted on or sent to a host.
    pub is_halted: bool,
    pub(crate) keys: Arc<Keys>,
    pub(crate) staged: Option<Arc<Staged>>,
}

impl Snapshot {
    /// With an empty directory.
    pub fn new(keyring: Keyring, master: Secret) -> Result<Self, StoreError> {
        let (keys, keyring) = (Keys::new(&keyring, master)?.into(), keyring.into());
        Ok(Self {
            directory: Directory::default(),
            keyring,
            revision: 0,
            is_halted: false,
            keys,
            staged: None,
        })
    }

    /// The keys that the database holds, which the head has yet to bear out.
    pub(crate) fn read_keys(
        engine: &mut dyn Engine,
        masters: &[Secret],
    ) -> Result<Self, StoreError> {
        let (keyring, master) = keys::unseal(&read_keyring(engine)?, masters)?;
        Self::new(keyring, master)
    }

    /// With these keys and an empty directory, to take the place of `old`.
    pub(crate) fn emptied_after(&self, old: &Self) -> Self {
        let mut directory = Directory::default();
        directory.view_revision = old.view_revision + 1;
        directory.access_revision = old.access_revision + 1;
        directory.grant_revision = old.grant_revision + 1;
        Self { directory, staged: None, revision: old.revision + 1, ..self.clone() }
    }

    /// The `master.key` that is in force.
    pub fn master(&self) -> &Secret {
        &self.keys.master
    }

    /// Puts a record in, or takes out the one with its key.
    pub(crate) fn apply(
        &mut self,
        record: Record,
        present: bool,
        masters: &[Secret],
    ) -> Result<(), StoreError> {
        if let Record::Keyring { sealed } = &record {
            let (keyring, master) = keys::unseal(sealed, masters)?;
            Self { keyring: self.keyring, keys: self.keys, .. } = Self::new(keyring, master)?;
        }
        self.staged.iter_mut().for_each(|it| Arc::make_mut(it).follow(&record, present));
        self.directory.enter(record, present);
        self.revision += 1;
        Ok(())
    }

    pub(crate) fn put_in_force(&mut self, change: Id) {
        if let Some(staged) = self.staged.take_if(|it| it.change == change) {
            let view_revision = staged.directory.view_revision.max(self.view_revision) + 1;
            self.directory = staged.directory.clone();
            (self.directory.view_revision, self.revision) = (view_revision, self.revision + 1);
            drop_elsewhere(staged);
        }
    }

    /// Whether the entry has a part in the directory.
    pub(crate) fn depends_on(name: &Name) -> bool {
        name.is_record() || [Part::KIND, Staging::KIND].contains(&&*name.kind)
    }

    /// Applies those of `entries` that it depends on, in the order in which they were made.
    pub(crate) fn apply_entries<'a>(
        &mut self,
        entries: impl Iterator<Item = (&'a Name, &'a Entry)>,
        masters: &[Secret],
    ) -> Result<(), StoreError> {
        let mut entries: Vec<_> = entries.filter(|(name, _)| Self::depends_on(name)).collect();
        entries.sort_by_key(|(_, entry)| entry.made.position);
        for (name, Entry { body, until, .. }) in entries {
            match &*name.kind {
                "" => self.apply(parse(body)?, *until != 0, masters)?,
                _ if body.is_empty() => self.staged.take().into_iter().for_each(drop_elsewhere),
                Part::KIND => Staged::add(&mut self.staged, parse(body)?, &self.directory),
                _ => {
                    if let Staging { change, is_in_force: true } = parse(body)? {
                        self.put_in_force(change);
                    }
                }
            }
        }
        Ok(())
    }
}

/// Freeing so much would hold the writer up. The snapshots that share it go first.
fn drop_elsewhere(staged: Arc<Staged>) {
    drop(background::spawn(move || {
        std::thread::sleep(std::time::Duration::from_secs(1));
        drop(staged);
    }));
}

fn read_keyring(engine: &mut dyn Engine) -> Result<Bytes, StoreError> {
    let sql =
        "SELECT body FROM log WHERE kind = '' AND key = 'keyring' ORDER BY position DESC LIMIT 1";
    let row = engine.query(sql, &[])?.pop();
    match row.map(|row| row.json(0)).transpose()? {
        Some(Record::Keyring { sealed }) => Ok(sealed),
        _ => Err(StoreError::damaged("the row \"keyring\" is gone")),
    }
}

impl Deref for Snapshot {
    type Target = Directory;

    fn deref(&self) -> &Directory {
        &self.directory
    }
}

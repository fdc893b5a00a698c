//! What a bare gateway syncs for each ticket: the request alone, or the rows that a gateway must.

use anyhow::Result;
use avouch_protocol::{Digest, Dirs, Timestamp};
use avouch_tests::bin_dir;
use rusqlite::{Connection, Transaction, params};
use tempfile::TempDir;

use crate::{gateway::Gateway, load::HOSTS};

/// As a gateway has them.
const SETTINGS: &str =
    "PRAGMA page_size = 2048; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
    PRAGMA cache_size = -32768; PRAGMA wal_autocheckpoint = 30000";

pub(crate) struct BareStore {
    database: Connection,
    sample: Option<Sample>,
    _folder: TempDir,
}

pub(crate) struct Entry {
    pub(crate) request: Vec<u8>,
    /// It stands for the person, and so for their port and their host.
    pub(crate) uid: u32,
}

/// The text of one real ticket's rows, which stands in for every ticket's.
struct Sample {
    event: (String, String),
    ticket: (String, String),
}

impl BareStore {
    /// One table, with no index.
    pub(crate) fn plain() -> Result<Self> {
        Self::with("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE t (x)", None)
    }

    /// The tables and indexes for events and tickets, from a gateway that has given an ssh ticket.
    pub(crate) fn like(gateway: &Gateway) -> Result<Self> {
        let state = Dirs::under(gateway.folder.path()).gateway_state();
        let real = Connection::open(state.join("store.sqlite"))?;
        let two = |sql| real.query_row(sql, [], |row| Ok((row.get(0)?, row.get(1)?)));
        let sample = Sample {
            event: two("SELECT body, hash FROM events WHERE kind = 'vouch'")?,
            ticket: two("SELECT body, seal FROM state WHERE kind = 'ticket'")?,
        };
        let tables: String = real.query_row(
            "SELECT group_concat(sql, ';') FROM sqlite_master WHERE tbl_name IN ('events', 'state')",
            [],
            |row| row.get(0),
        )?;
        Self::with(&format!("{SETTINGS}; {tables}"), Some(sample))
    }

    fn with(script: &str, sample: Option<Sample>) -> Result<Self> {
        let folder = tempfile::tempdir_in(bin_dir())?;
        let database = Connection::open(folder.path().join("store"))?;
        database.execute_batch(script)?;
        Ok(Self { database, sample, _folder: folder })
    }

    pub(crate) fn commit<'a>(&mut self, entries: impl Iterator<Item = &'a Entry>) -> Result<()> {
        let transaction = self.database.transaction()?;
        match &self.sample {
            Some(sample) => sample.insert(&transaction, entries)?,
            None => {
                let mut insert = transaction.prepare("INSERT INTO t VALUES (?1)")?;
                for entry in entries {
                    insert.execute([&entry.request])?;
                }
            }
        }
        Ok(transaction.commit()?)
    }
}

impl Sample {
    fn insert<'a>(
        &self,
        into: &Transaction<'_>,
        entries: impl Iterator<Item = &'a Entry>,
    ) -> Result<()> {
        let (Self { event: (event, hash), ticket: (ticket, seal) }, now) =
            (self, Timestamp::now().millis());
        let mut events = into
            .prepare("INSERT INTO events VALUES (NULL, ?1, 'vouch', ?2, ?3, ?4, NULL, ?5, ?6)")?;
        let mut tickets = into.prepare("INSERT INTO state VALUES ('ticket', ?1, ?2, ?3, ?4)")?;
        for Entry { request, uid } in entries {
            let host = format!("h{}", *uid as usize % HOSTS);
            events.execute(params![
                now,
                format!("p{uid}"),
                format!("{host}/{uid}"),
                host,
                event,
                hash
            ])?;
            tickets.execute(params![Digest::of(&[request]).to_string(), ticket, now, seal])?;
        }
        Ok(())
    }
}

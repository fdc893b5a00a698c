//! The embedded engine: SQLite with a write-ahead log, synced at every commit.

use std::{path::Path, time::Duration};

use avouch_protocol::Timestamp;
use rusqlite::{
    CachedStatement, Connection, OpenFlags, ToSql, params_from_iter,
    types::{Assign, ValueRef},
};

use super::{
    Error,
    engine::{Dialect, Engine, Row, Statement, Value},
};

pub(super) struct Sqlite(Connection);

impl Sqlite {
    /// The file must exist: its maker gives it a private mode, which the log inherits.
    pub(super) fn open(path: &Path, patience: Duration) -> Result<Self, Error> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(path, flags)?;
        connection.busy_timeout(patience)?;
        connection.set_prepared_statement_cache_capacity(64);
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST;
             PRAGMA cache_size = -32768; PRAGMA wal_autocheckpoint = 8000;
             PRAGMA journal_size_limit = 67108864;",
        )?;
        Ok(Self(connection))
    }

    /// SQLite numbers `$1` by its place in the text, and `?1` by its digits.
    fn prepare(&self, sql: &str) -> rusqlite::Result<CachedStatement<'_>> {
        self.0.prepare_cached(&sql.replace('$', "?"))
    }
}

impl Engine for Sqlite {
    fn script(&mut self, sql: &str) -> Result<(), Error> {
        Ok(self.0.execute_batch(sql)?)
    }

    fn query(&mut self, sql: &str, parameters: &[Value]) -> Result<Vec<Row>, Error> {
        let mut statement = self.prepare(sql)?;
        let is_integer = |column: rusqlite::Column<'_>| {
            column.decl_type().is_none_or(|kind| !kind.eq_ignore_ascii_case("TEXT"))
        };
        let integers: Vec<_> = statement.columns().map(is_integer).collect();
        let rows = statement.query_map(params_from_iter(parameters), |row| {
            let values = integers.iter().enumerate().map(|(i, integer)| match row.get_ref(i)? {
                ValueRef::Null if *integer => Ok(Value::Integer(None)),
                ValueRef::Integer(number) => Ok(Value::Integer(Some(number))),
                _ => row.get(i).map(Value::Text),
            });
            values.collect::<Result<_, _>>().map(Row)
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn execute(&mut self, statements: &[Statement]) -> Result<(), Error> {
        for run in statements.chunk_by(|a, b| a.0 == b.0) {
            let mut statement = self.prepare(run[0].0)?;
            for (_, parameters) in run {
                statement.execute(params_from_iter(parameters))?;
            }
        }
        Ok(())
    }

    fn begin(&mut self) -> Result<Timestamp, Error> {
        self.script("BEGIN IMMEDIATE")?;
        Ok(Timestamp::now())
    }

    fn snapshot(&mut self) -> Result<(), Error> {
        self.script("BEGIN")
    }

    fn take_long(&mut self) -> Result<(), Error> {
        Ok(())
    }

    fn has_table(&mut self, name: &str) -> Result<bool, Error> {
        Ok(self.0.table_exists(None, name)?)
    }

    fn dialect(&self) -> Dialect {
        Dialect::Sqlite
    }
}

impl ToSql for Value {
    fn to_sql(&self, to: Assign<'_>) -> rusqlite::Result<()> {
        match self {
            Self::Integer(number) => number.to_sql(to),
            Self::Text(text) => text.to_sql(to),
        }
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Database(format!("SQLite: {error}"))
    }
}

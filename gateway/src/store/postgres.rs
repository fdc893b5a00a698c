//! The shared engine: one connection to whichever PostgreSQL server takes writes.

use std::{collections::HashMap, net::IpAddr, time::Duration};

use avouch_protocol::Timestamp;
use futures_util::future::try_join_all;
use tokio::{runtime::Runtime, time::timeout};
use tokio_postgres::{
    Client, Config, SimpleQueryMessage,
    config::{Host, SslMode, TargetSessionAttrs},
    types::{ToSql, Type},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    Error,
    engine::{Dialect, Engine, Row, Statement, Value},
    servers,
};
use crate::outbound;

/// A gateway that is cut off while it holds the head's lock must lose it soon, and a commit must
/// be as durable as the server can make it, whatever the server's own default.
const SESSION: &str = "
    SET idle_in_transaction_session_timeout = 1000;
    SET tcp_user_timeout = 3000;
    SET tcp_keepalives_idle = 2; SET tcp_keepalives_interval = 1; SET tcp_keepalives_count = 2;
    SELECT set_config('synchronous_commit', 'on', false)
        WHERE current_setting('synchronous_commit') IN ('off', 'local')";

/// Locking the head also fails on a server that has turned read-only. The clock is read after the
/// wait for it, and is the server's, so that all gateways agree on the time.
const BEGIN: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SELECT 1 FROM head FOR UPDATE;
    SELECT (extract(epoch FROM clock_timestamp()) * 1000)::bigint";

pub(super) struct Postgres {
    runtime: Runtime,
    client: Client,
    prepared: HashMap<String, tokio_postgres::Statement>,
    patience: Duration,
}

impl Postgres {
    pub(super) fn connect(url: &str, patience: Duration) -> Result<Self, Error> {
        let (config, authority) = configure(url)?;
        let tls = match config.get_ssl_mode() {
            SslMode::Disable => outbound::tls_trusting(Vec::new()),
            _ => outbound::tls(authority.as_deref()),
        };
        let tls = MakeRustlsConnect::new(tls.map_err(|e| Error::Database(format!("{e:#}")))?);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Error::Database(error.to_string()))?;
        let client = runtime.block_on(servers::find_primary(&config, &tls, patience))?;
        let mut engine = Self { runtime, client, prepared: HashMap::new(), patience };
        // A backend that waits for a lock does not notice that we have given up. While a commit
        // waits for a standby, those left behind would take every connection that the server has.
        engine.script(&format!("SET lock_timeout = {}; {SESSION}", patience.as_millis()))?;
        Ok(engine)
    }

    fn wait<T>(
        &self,
        step: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, Error> {
        let outcome = self.runtime.block_on(async { timeout(self.patience, step).await });
        Ok(outcome.map_err(|_| Error::Database("PostgreSQL did not answer in time".into()))??)
    }

    fn prepare(&mut self, sql: &str) -> Result<(), Error> {
        if !self.prepared.contains_key(sql) {
            let statement = self.wait(self.client.prepare(sql))?;
            self.prepared.insert(sql.into(), statement);
        }
        Ok(())
    }
}

impl Engine for Postgres {
    fn script(&mut self, sql: &str) -> Result<(), Error> {
        self.wait(self.client.batch_execute(sql))
    }

    fn query(&mut self, sql: &str, parameters: &[Value]) -> Result<Vec<Row>, Error> {
        self.prepare(sql)?;
        let parameters: Vec<_> = parameters.iter().map(parameter).collect();
        let rows = self.wait(self.client.query(&self.prepared[sql], &parameters))?;
        Ok(rows.iter().map(row).collect::<Result<_, _>>()?)
    }

    /// Statements go out together, without waiting for each other's answers.
    fn execute(&mut self, statements: &[Statement]) -> Result<(), Error> {
        statements.iter().try_for_each(|(sql, _)| self.prepare(sql))?;
        statements.chunks(1024).try_for_each(|chunk| {
            let sent = chunk.iter().map(|(sql, parameters)| {
                self.client.execute_raw(&self.prepared[*sql], parameters.iter().map(parameter))
            });
            self.wait(try_join_all(sent)).map(drop)
        })
    }

    fn begin(&mut self) -> Result<Timestamp, Error> {
        let messages = self.wait(self.client.simple_query(BEGIN))?;
        let millis = messages.iter().rev().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.get(0)?.parse().ok(),
            _ => None,
        });
        millis.map(Timestamp::from_millis).ok_or(Error::damaged("the server told no time"))
    }

    fn snapshot(&mut self) -> Result<(), Error> {
        self.script(
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
             SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL tcp_user_timeout = 0",
        )
    }

    fn take_long(&mut self) -> Result<(), Error> {
        self.script("SET LOCAL idle_in_transaction_session_timeout = 60000; SET LOCAL tcp_user_timeout = 60000")
    }

    fn has_table(&mut self, name: &str) -> Result<bool, Error> {
        let sql = "SELECT 1::bigint WHERE to_regclass($1) IS NOT NULL";
        Ok(!self.query(sql, &[name.into()])?.is_empty())
    }

    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }
}

fn parameter(value: &Value) -> &(dyn ToSql + Sync) {
    match value {
        Value::Integer(number) => number,
        Value::Text(text) => text,
    }
}

fn row(row: &tokio_postgres::Row) -> Result<Row, tokio_postgres::Error> {
    let values = row.columns().iter().enumerate().map(|(i, column)| match *column.type_() {
        Type::INT8 => row.try_get(i).map(Value::Integer),
        _ => row.try_get(i).map(Value::Text),
    });
    values.collect::<Result<_, _>>().map(Row)
}

/// The URL's settings, and its `sslrootcert`.
///
/// Whoever can pose as the database can add links, so TLS is always verified in full, and is
/// required unless every server is on this machine or the URL says `sslmode=disable`.
fn configure(url: &str) -> Result<(Config, Option<std::path::PathBuf>), Error> {
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    let option = |name: &str| query.split('&').find_map(|o| o.strip_prefix(name));
    let ours = |option: &&str| option.starts_with("sslmode=") || option.starts_with("sslrootcert=");
    let others: Vec<_> = query.split('&').filter(|o| !o.is_empty() && !ours(o)).collect();
    // The parser's own error may quote the password.
    let mut config: Config = format!("{base}?{}", others.join("&"))
        .parse()
        .ok()
        .filter(|_| base.starts_with("postgres://") || base.starts_with("postgresql://"))
        // The rest of a password with a bare @ would pass for a server's name, and be shown as one.
        .filter(|_| base.matches('@').count() <= 1)
        .ok_or(Error::BadUrl)?;
    let authority = option("sslrootcert=");
    let is_local = authority.is_none() && config.get_hosts().iter().all(is_local);
    config.ssl_mode(match option("sslmode=") {
        Some("disable") => SslMode::Disable,
        None | Some("allow" | "prefer") if is_local => SslMode::Disable,
        None | Some("allow" | "prefer" | "require" | "verify-ca" | "verify-full") => {
            SslMode::Require
        }
        Some(_) => return Err(Error::BadUrl),
    });
    config.target_session_attrs(TargetSessionAttrs::ReadWrite).application_name("avouch");
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(Duration::from_secs(1));
    }
    let decoded = |path| percent_encoding::percent_decode_str(path).decode_utf8_lossy();
    let authority = authority.filter(|path| *path != "system").map(decoded);
    Ok((config, authority.map(|path| path.as_ref().into())))
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Unix(_) => true,
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|a: IpAddr| a.is_loopback())
        }
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Database(format!("PostgreSQL: {}", servers::cause(&error)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tls_is_required_unless_the_server_is_local_or_the_url_turns_it_off() {
        for (url, mode) in [
            ("postgres://u@db1,db2:5433/avouch", SslMode::Require),
            ("postgres://u@localhost,db2/avouch?sslmode=prefer", SslMode::Require),
            ("postgres://u@localhost/avouch?sslmode=verify-full", SslMode::Require),
            ("postgres://u@127.0.0.1/avouch?sslrootcert=/ca.pem", SslMode::Require),
            ("postgres://u@127.0.0.1/avouch", SslMode::Disable),
            ("postgresql:///avouch?host=/run/postgresql", SslMode::Disable),
            ("postgres://u@db1/avouch?sslmode=disable&connect_timeout=3", SslMode::Disable),
        ] {
            assert_eq!(configure(url).unwrap().0.get_ssl_mode(), mode, "{url}");
        }
    }

    #[test]
    fn a_bad_url_is_refused_without_being_quoted() {
        for url in [
            "mysql://u:hunter2@db/x",
            "postgres://u:hunter2@db/x?sslmode=hunter2",
            "postgres://u:my@hunter2@db/x",
        ] {
            assert!(!configure(url).unwrap_err().to_string().contains("hunter2"));
        }
    }
}

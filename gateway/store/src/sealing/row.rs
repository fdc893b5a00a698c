//! A row of `directory` or of `state`, and its seal.

use std::{borrow::Cow, fmt};

use avouch_protocol::{Digest, Id, Span, Timestamp};

use super::keys::{Keys, are_equal};
use crate::{
    engine::{self, Engine, Query, Statement, Value},
    error::StoreError,
};

/// The kinds of state that are sealed but not tracked, since strangers or every login make them.
/// Deleting one, or putting it back, opens no account. For tickets, `spent` sees to that.
const UNTRACKED: [&str; 22] = [
    "ticket",
    "budget",
    "fleeting budgets",
    "tally",
    "streak",
    "notice",
    "familiar",
    "discounted host",
    "known name",
    "turn",
    "lapsed turn",
    "sign-in login",
    "local login",
    "tracked logins",
    "logins",
    "accounts",
    "presence",
    "spool",
    "beat",
    "pulse",
    "warned",
    "acknowledged",
];

/// Tracked kinds that change all the time. The sketch leaves them out, and no mark counts them.
const BUSY: [&str; 5] = ["spent", "forwarded login", "sink", "sync", "staged"];

/// A tracked value stays this long after it has expired or been deleted, so that other gateways
/// come to see that.
pub(crate) const LINGERS: Span = Span::minutes(10);

/// Both tables in one shape.
pub(crate) const DIRECTORY: &str =
    "SELECT '' AS kind, key, body, present, revision, seal FROM directory";
pub(crate) const STATE: &str = "SELECT kind, key, body, expires, revision, seal FROM state";

pub(crate) const PUT_RECORD: &str = "INSERT INTO directory VALUES ($1, $2, $3, $4, $5)
    ON CONFLICT (key) DO UPDATE SET body = $2, present = $3, revision = $4, seal = $5";
pub(crate) const PUT_STATE: &str = "INSERT INTO state VALUES ($1, $2, $3, $4, $5, $6)
    ON CONFLICT (kind, key) DO UPDATE SET body = $3, expires = $4, revision = $5, seal = $6";

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name {
    /// Empty for a record of the directory.
    pub(crate) kind: Cow<'static, str>,
    pub(crate) key: String,
}

/// A row that a gateway wrote, at some time.
#[derive(Clone)]
pub(crate) struct Row {
    /// Empty once a tracked value is deleted.
    pub(crate) body: String,
    /// For state, the time until which the row is kept. For a record, 1 if it is present.
    pub(crate) until: u64,
    /// When it was written, in the store's order. 0 if it is not tracked.
    pub(crate) revision: u64,
    pub(crate) secret: usize,
    /// The first half is stored as the seal. The second is never shown, and goes into the sum.
    mac: Digest,
}

/// A row as it was read: `None` if no gateway wrote that.
pub(crate) type Found = (Name, Option<Row>);

pub(crate) fn is_tracked(kind: &str) -> bool {
    !UNTRACKED.contains(&kind)
}

impl Name {
    pub(crate) fn of_record(key: impl Into<String>) -> Self {
        Self::new("", key)
    }

    pub(crate) fn new(kind: &'static str, key: impl Into<String>) -> Self {
        Self { kind: kind.into(), key: key.into() }
    }

    pub(crate) fn is_record(&self) -> bool {
        self.kind.is_empty()
    }

    pub(crate) fn is_tracked(&self) -> bool {
        is_tracked(&self.kind)
    }

    pub(crate) fn is_busy(&self) -> bool {
        BUSY.contains(&&*self.kind)
    }

    pub(crate) fn read(
        &self,
        engine: &mut dyn Engine,
        keys: &Keys,
    ) -> Result<Option<Option<Row>>, StoreError> {
        let rows = match self.is_record() {
            true => engine.query(&format!("{DIRECTORY} WHERE key = $1"), &self.values())?,
            false => {
                engine.query(&format!("{STATE} WHERE kind = $1 AND key = $2"), &self.values())?
            }
        };
        Ok(rows.first().map(|row| examine(row, keys).1))
    }

    pub(crate) fn delete(&self) -> Statement {
        match self.is_record() {
            true => ("DELETE FROM directory WHERE key = $1", self.values()),
            false => ("DELETE FROM state WHERE kind = $1 AND key = $2", self.values()),
        }
    }

    pub(crate) fn values(&self) -> Vec<Value> {
        let kind = (!self.is_record()).then(|| Value::from(&*self.kind));
        kind.into_iter().chain([self.key.as_str().into()]).collect()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}{}", self.kind, if self.is_record() { "" } else { " " }, self.key)
    }
}

impl Row {
    pub(crate) fn seal(name: &Name, body: String, until: u64, revision: u64, keys: &Keys) -> Self {
        let mac = mac(keys, keys.number, name, (&body, until, revision));
        Self {
            mac: mac.expect("the newest secret is trusted"),
            body,
            until,
            revision,
            secret: keys.number,
        }
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        self.mac == other.mac
    }

    pub(crate) fn summand(&self) -> Id {
        halves(&self.mac)[1]
    }

    /// Of a tracked value that is neither deleted nor expired.
    pub(crate) fn live_body(&self, now: Timestamp) -> Option<&str> {
        (!self.body.is_empty() && self.until > millis(now + LINGERS)).then_some(&self.body)
    }

    pub(crate) fn put(&self, name: &Name) -> Statement {
        let (mut values, seal) =
            (name.values(), format!("{}.{}", self.secret, halves(&self.mac)[0]));
        values.extend([
            self.body.as_str().into(),
            self.until.into(),
            self.revision.into(),
            seal.into(),
        ]);
        (if name.is_record() { PUT_RECORD } else { PUT_STATE }, values)
    }
}

pub(crate) fn millis(time: Timestamp) -> u64 {
    time.millis().try_into().unwrap_or(0)
}

/// Checks a row that was selected as [`DIRECTORY`] or [`STATE`].
pub(crate) fn examine(row: &engine::Row, keys: &Keys) -> Found {
    let text = |column| row.text(column).unwrap_or_default();
    let name = Name { kind: text(0).to_owned().into(), key: text(1).into() };
    let check = || {
        let (body, until, revision) = (text(2), row.number(3).ok()?, row.number(4).ok()?);
        let (secret, seal) = text(5).split_once('.')?;
        let (secret, seal) = (secret.parse().ok()?, seal.parse::<Id>().ok()?);
        let mac = mac(keys, secret, &name, (body, until, revision))?;
        are_equal(&halves(&mac)[0].0, &seal.0).then(|| Row {
            body: body.into(),
            until,
            revision,
            secret,
            mac,
        })
    };
    let row = check();
    (name, row)
}

/// The tracked rows that claim a later revision than `after`.
pub(crate) fn read_since(
    engine: &mut dyn Engine,
    after: u64,
    keys: &Keys,
) -> Result<Vec<Found>, StoreError> {
    let (sql, parameters) = since(after);
    Ok(engine.query(&sql, &parameters)?.into_iter().map(|row| examine(&row, keys)).collect())
}

pub(crate) fn since(after: u64) -> Query {
    let sql = format!(
        "{DIRECTORY} WHERE revision > $1 UNION ALL {STATE} WHERE revision > $1 AND revision > 0 AND kind <> ''"
    );
    (sql, vec![after.into()])
}

fn mac(
    keys: &Keys,
    secret: usize,
    name: &Name,
    (body, until, revision): (&str, u64, u64),
) -> Option<Digest> {
    let [kind, key, body] = [&*name.kind, &name.key, body].map(str::as_bytes);
    keys.mac(secret, &[kind, key, body, &until.to_be_bytes(), &revision.to_be_bytes()])
}

fn halves(mac: &Digest) -> [Id; 2] {
    [&mac.0[..16], &mac.0[16..]].map(|half| Id::from_slice(half).expect("a digest is 32 bytes"))
}

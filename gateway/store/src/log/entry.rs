//! One entry of the log, and its hash.

use std::{fmt, str::FromStr};

use avouch_protocol::{Digest, Fixed, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{
    engine::{Row, Statement},
    name::Name,
    row::{millis, name_of},
};

pub(crate) const SELECT: &str =
    "SELECT kind, key, body, until, writer, made, link, position FROM log
    WHERE position >= $1 AND position <= $2 ORDER BY position";

/// A row that is in the way is no gateway's.
pub(crate) const PUT: &str = "INSERT INTO log VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
    ON CONFLICT (position) DO UPDATE
    SET kind = $2, key = $3, body = $4, until = $5, writer = $6, made = $7, link = $8";

/// Tells one entry from every other, in any history of the store.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Place {
    /// Random for each connection of each gateway.
    pub(crate) writer: u64,
    pub(crate) position: u64,
}

#[derive(Clone)]
pub(crate) struct Entry {
    /// Empty if the entry deletes a value.
    pub(crate) body: String,
    /// For state, when it expires. For a record, 1 if it is present.
    pub(crate) until: u64,
    /// Where it was first written. A copy keeps this.
    pub(crate) made: Place,
    pub(crate) position: u64,
}

/// What an entry, or the head, says of the entry before. With this, that one can be lost and still be
/// named, and those before it proved.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) hash: Digest,
    /// The hash of the one before that.
    pub(crate) earlier: Digest,
    pub(crate) name: Name,
}

impl Entry {
    pub(crate) fn live_body(&self, now: Timestamp) -> Option<&str> {
        (self.until > millis(now)).then_some(&self.body)
    }

    /// The link to this entry, given its link to the one before.
    pub(crate) fn link(&self, name: &Name, before: &Link) -> Link {
        let before_text = before.to_string();
        let texts = [&*name.kind, &name.key, &self.body, &before_text].map(str::as_bytes);
        let numbers = [self.position, self.until, self.made.writer, self.made.position];
        let lengths = texts.map(|text| text.len() as u64);
        let fixed: Vec<u8> =
            numbers.into_iter().chain(lengths).flat_map(u64::to_be_bytes).collect();
        let [kind, key, body, link] = texts;
        let hash = Digest::of(&[&fixed, kind, key, body, link]);
        Link { hash, earlier: before.hash, name: name.clone() }
    }

    pub(crate) fn put(&self, name: &Name, before: &Link) -> Statement {
        let values = vec![
            self.position.into(),
            (*name.kind).into(),
            name.key.as_str().into(),
            self.body.as_str().into(),
            self.until.into(),
            self.made.writer.into(),
            self.made.position.into(),
            before.to_string().into(),
        ];
        (PUT, values)
    }

    /// Reads a row of [`SELECT`], which has yet to be proved.
    pub(crate) fn of(row: &Row) -> Option<(Name, Self, Link)> {
        let entry = Self {
            body: row.text(2).ok()?.into(),
            until: row.number(3).ok()?,
            made: Place { writer: row.number(4).ok()?, position: row.number(5).ok()? },
            position: row.number(7).ok()?,
        };
        Some((name_of(row), entry, row.text(6).ok()?.parse().ok()?))
    }
}

/// That of a log's first entry.
impl Default for Link {
    fn default() -> Self {
        Self { hash: Fixed([0; _]), earlier: Fixed([0; _]), name: Name::default() }
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}:{}", self.hash, self.earlier, self.name.kind, self.name.key)
    }
}

impl FromStr for Link {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut parts = text.splitn(4, ':');
        let mut read = || {
            let (hash, earlier) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
            Some(Self { hash, earlier, name: Name::new(parts.next()?.to_owned(), parts.next()?) })
        };
        read().ok_or("not a link")
    }
}

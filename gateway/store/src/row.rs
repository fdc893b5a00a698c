//! A row of `state`, which is not in the log, and its seal.

use avouch_protocol::{Digest, Id, Timestamp};

use crate::{
    engine::{self, Statement, Value},
    keys::{Keys, are_equal},
    name::Name,
};

pub(crate) const STATE: &str = "SELECT kind, key, body, expires, seal FROM state";

pub(crate) const PUT_STATE: &str = "INSERT INTO state VALUES ($1, $2, $3, $4, $5)
    ON CONFLICT (kind, key) DO UPDATE SET body = $3, expires = $4, seal = $5";

/// A row that a gateway wrote, at some time.
pub(crate) struct Row {
    pub(crate) body: String,
    pub(crate) expires: Timestamp,
    /// The number of the secret that it is sealed under.
    pub(crate) secret: usize,
}

/// A row as it was read: `None` if no gateway wrote that.
pub(crate) type Found = (Name, Option<Row>);

pub(crate) fn put(name: &Name, body: String, expires: Timestamp, keys: &Keys) -> Statement {
    let mac = mac(keys, keys.number, name, (&body, millis(expires), 0));
    let [seal, _] = halves(&mac.expect("the newest secret is trusted"));
    let mut values = key_of(name);
    values.extend([body.into(), millis(expires).into(), format!("{}.{seal}", keys.number).into()]);
    (PUT_STATE, values)
}

pub(crate) fn delete(name: &Name) -> Statement {
    ("DELETE FROM state WHERE kind = $1 AND key = $2", key_of(name))
}

pub(crate) fn key_of(name: &Name) -> Vec<Value> {
    vec![(*name.kind).into(), name.key.as_str().into()]
}

/// Checks a row that was selected as [`STATE`].
pub(crate) fn examine(row: &engine::Row, keys: &Keys) -> Found {
    let name = name_of(row);
    let check = || {
        let (body, expires) = (row.text(2).ok()?, row.number(3).ok()?);
        let (secret, _) = open_seal(row.text(4).ok()?, keys, &name, (body, expires, 0))?;
        Some(Row { body: body.into(), expires: time(expires), secret })
    };
    let row = check();
    (name, row)
}

/// Of a row whose first columns are its kind and its key.
pub(crate) fn name_of(row: &engine::Row) -> Name {
    Name::new(row.text(0).unwrap_or_default().to_owned(), row.text(1).unwrap_or_default())
}

/// If the seal is right, gives its secret's number and the half of the HMAC that it does not show.
pub(crate) fn open_seal(
    seal: &str,
    keys: &Keys,
    name: &Name,
    content: (&str, u64, u64),
) -> Option<(usize, Id)> {
    let (secret, seal) = seal.split_once('.')?;
    let (secret, seal) = (secret.parse().ok()?, seal.parse::<Id>().ok()?);
    let [shown, hidden] = halves(&mac(keys, secret, name, content)?);
    are_equal(&shown.0, &seal.0).then_some((secret, hidden))
}

pub(crate) fn millis(time: Timestamp) -> u64 {
    time.millis().try_into().unwrap_or(0)
}

pub(crate) fn time(millis: u64) -> Timestamp {
    Timestamp::from_millis(millis.try_into().unwrap_or(i64::MAX))
}

/// Only a row of format 2 has a revision other than 0.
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

//! Takes what belongs in the log out of a store of format 1 or 2.
//!
//! Both had a table `directory` for records, and kept all else in `state`. Format 1 had no seals. In
//! format 2 each row had one, and the head had the XOR of the HMACs' hidden halves, over all rows
//! with a revision.

use avouch_pki::FleetSecrets;
use avouch_policy::Record;
use avouch_protocol::{Digest, Id, Span};
use serde::Deserialize;

use super::{Value, keyring_value};
use crate::{
    engine::Engine,
    error::StoreError,
    head::{Head, VERSION},
    keys::{self, Keys},
    name::Name,
    row, schema,
    store::Opener,
};

const FIRST_SEALED: u64 = 2;

const RECORDS: &str = "SELECT '' AS kind, key, body, present, revision, seal FROM directory";
const STATE: &str = "SELECT kind, key, body, expires, revision, seal FROM state";

/// Format 2 added this to the expiry of what had a revision.
const LINGERED: Span = Span::minutes(10);

const ADVICE: &str =
    "start the earlier gateway on it once, which says what to do, and then upgrade";

#[derive(Deserialize)]
struct Summary {
    revision: u64,
    sum: Id,
}

/// Leaves the tables as this program has them, with an empty log.
pub(super) fn take(
    engine: &mut dyn Engine,
    version: u64,
    opener: &Opener,
) -> Result<(Vec<Value>, Head, Keys), StoreError> {
    let stored = engine.query("SELECT body FROM directory WHERE key = 'keyring'", &[])?.pop();
    let Some(Record::Keyring { sealed }) = stored.map(|row| row.json(0)).transpose()? else {
        return Err(StoreError::damaged("the row \"keyring\" is gone"));
    };
    let (mut keyring, master) = keys::unseal(&sealed, &opener.masters)?;
    if version >= FIRST_SEALED {
        let (keys, (head, summary)) = (Keys::new(&keyring, master)?, Head::read(engine)?);
        let values = sealed_values(engine, (head, &summary), &keys, opener)?;
        engine.script("DELETE FROM state WHERE revision > 0 OR kind = 'fleeting budgets'")?;
        schema::apply(engine, version..VERSION)?;
        return Ok((values, head, keys));
    }

    // Whatever is in the tables is about to be believed.
    if opener.witnessed().is_some() || keyring.secrets.all().next().is_some() {
        return Err(StoreError::damaged("it has been sealed, and now claims to be of format 1"));
    }
    if !opener.may_migrate {
        return Err(StoreError::Unusable(
            "the store is of format 1; upgrade one of its gateways first".into(),
        ));
    }
    keyring.secrets = FleetSecrets::of(master.clone());
    let keys = Keys::new(&keyring, master.clone())?;
    let records = "SELECT '' AS kind, key, body, present FROM directory WHERE key <> 'keyring' ORDER BY revision";
    let records = engine.query(records, &[])?;
    let mut values = records.iter().map(value_of).collect::<Result<Vec<_>, _>>()?;
    values.push(keyring_value(&keyring, &master));
    schema::apply(engine, version..VERSION)?;
    values.extend(seal_state(engine, &keys)?);
    Ok((values, Head::read(engine)?.0.verified(&master)?, keys))
}

fn value_of(row: &crate::engine::Row) -> Result<Value, StoreError> {
    Ok((row::name_of(row), row.text(2)?.into(), row.number(3)?))
}

/// Seals the rows of format 1 that stay in `state`, and takes the others out.
fn seal_state(engine: &mut dyn Engine, keys: &Keys) -> Result<Vec<Value>, StoreError> {
    let page = format!("{} WHERE (kind, key) > ($1, $2) ORDER BY kind, key LIMIT 2000", row::STATE);
    let (mut after, mut values) = (Name::default(), Vec::new());
    loop {
        let (rows, mut statements) = (engine.query(&page, &row::key_of(&after))?, Vec::new());
        let Some(last) = rows.last() else { return Ok(values) };
        after = row::name_of(last);
        for row in &rows {
            let (name, body, expires) = value_of(row)?;
            if name.is_logged() {
                statements.push(row::delete(&name));
                values.push((name, body, expires));
            } else {
                statements.push(row::put(&name, body, row::time(expires), keys));
            }
        }
        engine.execute(&statements)?;
    }
}

/// In the order in which they were written. Rows that no gateway wrote are left out.
fn sealed_values(
    engine: &mut dyn Engine,
    (head, summary): (Head, &str),
    keys: &Keys,
    opener: &Opener,
) -> Result<Vec<Value>, StoreError> {
    let seal = head.verified(&keys.secret)?.seal;
    let summary: Option<(Summary, Digest)> = keys.decrypt("avouch summary 1", summary);
    let Some((Summary { revision, mut sum }, _)) = summary.filter(|(_, beside)| *beside == seal)
    else {
        return Err(StoreError::damaged("no gateway wrote the head's summary of the rows"));
    };
    let all =
        format!("{RECORDS} UNION ALL {STATE} WHERE revision > 0 AND kind <> '' ORDER BY revision");
    let mut values = Vec::new();
    for row in engine.query(&all, &[])? {
        let Ok((name, body, until)) = value_of(&row) else { continue };
        let content = (body.as_str(), until, row.number(4)?);
        let Some((_, hidden)) = row::open_seal(row.text(5)?, keys, &name, content) else {
            continue;
        };
        sum.0.iter_mut().zip(hidden.0).for_each(|(byte, other)| *byte ^= other);
        let lingered = if name.is_record() { 0 } else { LINGERED.millis().unsigned_abs() };
        if !body.is_empty() {
            values.push((name, body, until.saturating_sub(lingered)));
        }
    }
    let witnessed = opener.witnessed().and_then(|text| text.parse::<u64>().ok());
    if sum.0 != [0; 16] || witnessed > Some(revision) {
        return Err(StoreError::Unusable(format!(
            "the store is of format 2, and is not as its gateways left it; {ADVICE}"
        )));
    }
    Ok(values)
}

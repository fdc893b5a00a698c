//! Makes a new store, and brings an older one up to date. One of format 1 has its rows sealed.

use avouch_pki::{FleetSecrets, Keyring};
use avouch_policy::Record;
use avouch_protocol::{Secret, Timestamp};

use crate::{
    engine::{Engine, Statement},
    error::StoreError,
    head::{self, Head, VERSION},
    schema::{self, PUT_SKETCH},
    sealing::{
        keys::{self, Keys},
        mirror::{Changes, Mirror},
        row::{DIRECTORY, LINGERS, Name, Row, STATE},
        sketch,
        summary::Summary,
    },
    snapshot::read_keyring,
};

const FIRST_SEALED: u64 = 2;

const SET_VERSION: &str = "UPDATE head SET version = $1";

pub(crate) fn create(
    engine: &mut dyn Engine,
    master: &Secret,
    keyring: &Keyring,
) -> Result<(), StoreError> {
    schema::create(engine)?;
    let sealing = Sealing::new(keyring, master.clone(), Timestamp::now())?;
    sealing.finish(engine, keyring, Head::EMPTY)
}

/// `was_sealed` says that this gateway has seen the store in a later format.
pub(crate) fn migrate(
    engine: &mut dyn Engine,
    masters: &[Secret],
    was_sealed: bool,
    is_allowed: bool,
) -> Result<(), StoreError> {
    if !engine.has_table("head")? {
        return Err(StoreError::Empty);
    }
    let now = engine.begin()?;
    let row = engine.query("SELECT version FROM head", &[])?.pop().ok_or(StoreError::Empty)?;
    let version = head::check_version(row.number(0)?)?;
    if version == VERSION {
        return engine.script("ROLLBACK");
    }
    if version >= FIRST_SEALED {
        schema::apply(engine, version)?;
        engine.execute(&[(SET_VERSION, vec![VERSION.into()])])?;
        return engine.script("COMMIT");
    }
    let (mut keyring, master) = keys::unseal(&read_keyring(engine)?, masters)?;
    // Whatever is in the tables is about to be believed.
    if was_sealed || keyring.secrets.all().next().is_some() {
        return Err(StoreError::damaged("it has been sealed, and now claims to be of format 1"));
    }
    if !is_allowed {
        return Err(StoreError::Unusable(
            "the store is of format 1; upgrade one of its gateways first".into(),
        ));
    }
    schema::apply(engine, version)?;
    engine.execute(&[(SET_VERSION, vec![VERSION.into()])])?;
    let head = Head::read(engine)?.0.verified(&master)?;
    keyring.secrets = FleetSecrets::of(master.clone());
    let mut sealing = Sealing::new(&keyring, master, now)?;
    sealing.seal_all(engine)?;
    sealing.finish(engine, &keyring, head)
}

struct Sealing {
    keys: Keys,
    now: Timestamp,
    summary: Summary,
    tracked: Changes,
}

impl Sealing {
    fn new(keyring: &Keyring, master: Secret, now: Timestamp) -> Result<Self, StoreError> {
        Ok(Self {
            keys: Keys::new(keyring, master)?,
            now,
            summary: Summary::EMPTY,
            tracked: Changes::new(),
        })
    }

    fn seal_all(&mut self, engine: &mut dyn Engine) -> Result<(), StoreError> {
        let mut rows = engine.query(&format!("{DIRECTORY} ORDER BY revision"), &[])?;
        let page = format!("{STATE} WHERE (kind, key) > ($1, $2) ORDER BY kind, key LIMIT 2000");
        let mut after = vec!["".into(); 2];
        while !rows.is_empty() {
            let sealed = rows.iter().map(|row| {
                let name = Name { kind: row.text(0)?.to_owned().into(), key: row.text(1)?.into() };
                Ok(self.seal(name, row.text(2)?.into(), row.number(3)?))
            });
            engine.execute(&sealed.collect::<Result<Vec<_>, StoreError>>()?)?;
            rows = engine.query(&page, &after)?;
            after = rows.last().map(|row| row.0[..2].to_vec()).unwrap_or_default();
        }
        Ok(())
    }

    fn seal(&mut self, name: Name, body: String, until: u64) -> Statement {
        if !name.is_tracked() {
            return Row::seal(&name, body, until, 0, &self.keys).put(&name);
        }
        let lingers = if name.is_record() { 0 } else { LINGERS.millis().unsigned_abs() };
        let row = Row::seal(
            &name,
            body,
            until + lingers,
            self.summary.next_revision(self.now),
            &self.keys,
        );
        let statement = row.put(&name);
        self.tracked.insert(name, Some(row));
        statement
    }

    fn finish(
        mut self,
        engine: &mut dyn Engine,
        keyring: &Keyring,
        head: Head,
    ) -> Result<(), StoreError> {
        let record = Record::Keyring { sealed: keyring.seal(&self.keys.master) };
        let keyring =
            self.seal(Name::of_record(record.key()), serde_json::json!(record).to_string(), 1);
        let totals = Mirror::of(self.tracked).totals;
        let summary = Summary { sum: totals.sum, marked: self.summary.revision, ..self.summary };
        let sketch = (PUT_SKETCH, vec![self.keys.encrypt(sketch::LABEL, &totals.sketch).into()]);
        engine.execute(&[keyring, sketch, summary.update(head, &self.keys)])?;
        engine.script("COMMIT")
    }
}

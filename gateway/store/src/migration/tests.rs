//! The fixtures of earlier formats, on both engines.

use std::{fs, path::Path, process::Command};

use avouch_protocol::{Fixed, Secret};
use tempfile::TempDir;

use crate::{
    Location, Opener, Store, Verifier, engine::Engine, reader::LONG_PATIENCE, schema,
    testing::new_database,
};

struct Fixture {
    location: Location,
    opener: Opener,
    _folder: TempDir,
}

impl Fixture {
    fn new(format: u64, on_postgres: bool) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let packed = format!(
            "{}/../../tests/fixtures/format-{format}/state.tar.gz",
            env!("CARGO_MANIFEST_DIR")
        );
        let mut tar = Command::new("tar");
        assert!(
            tar.args(["-xzf", &packed, "--no-same-owner", "-C"])
                .arg(folder.path())
                .status()
                .unwrap()
                .success()
        );
        let file = |name: &str| folder.path().join(Path::new("gateway").join(name));
        let key: Fixed<32> =
            fs::read_to_string(file("master.key")).unwrap().trim().parse().unwrap();
        let mut location = Location::Sqlite(file("store.sqlite"));
        if on_postgres {
            let old = std::mem::replace(&mut location, Location::Postgres(new_database()));
            copy_as_it_is(format, &mut *connect(&old), &mut *connect(&location));
        }
        Self { location, opener: Secret::from_slice(&key.0).unwrap().into(), _folder: folder }
    }

    fn sql(&self, script: &str) {
        connect(&self.location).script(script).unwrap();
    }

    fn error(&self) -> String {
        Store::check(&self.location, &self.opener).unwrap_err().to_string()
    }

    fn records(&self, table: &str) -> Vec<String> {
        let sql = format!("SELECT key, body FROM {table} AND key <> 'keyring'");
        let rows = connect(&self.location).query(&sql, &[]).unwrap();
        let mut records: Vec<_> = rows.iter().map(|row| format!("{row:?}")).collect();
        records.sort();
        records
    }
}

fn connect(location: &Location) -> Box<dyn Engine> {
    location.connect(LONG_PATIENCE).unwrap()
}

fn copy_as_it_is(format: u64, from: &mut dyn Engine, to: &mut dyn Engine) {
    to.script("BEGIN").unwrap();
    schema::apply(to, 0..format).unwrap();
    for table in ["head", "directory", "state", "events"] {
        for row in from.query(&format!("SELECT * FROM {table}"), &[]).unwrap() {
            let places: Vec<_> = (1..=row.0.len()).map(|number| format!("${number}")).collect();
            to.query(&format!("INSERT INTO {table} VALUES ({})", places.join(", ")), &row.0)
                .unwrap();
        }
    }
    to.script("COMMIT").unwrap();
}

#[tokio::test]
async fn each_format_opens_whole_on_each_engine_even_after_a_migration_that_broke_off() {
    for (format, on_postgres) in [(1, false), (1, true), (2, false), (2, true)] {
        let open = move || {
            let fixture = Fixture::new(format, on_postgres);
            let before = fixture.records("directory WHERE true");
            // The last step that changes the tables fails.
            fixture.sql("CREATE VIEW in_the_way AS SELECT revision FROM head");
            assert!(fixture.error().contains("revision"), "{}", fixture.error());
            fixture.sql("DROP VIEW in_the_way");
            let store = Store::open(fixture.location.clone(), &fixture.opener).unwrap();
            assert!(!before.is_empty());
            assert_eq!(fixture.records("log WHERE kind = ''"), before);
            (store, fixture)
        };
        let (store, _fixture) = tokio::task::spawn_blocking(open).await.unwrap();
        let head = store.seal().await.unwrap();
        let mut verifier = Verifier::new(None, None);
        for stored in store.read(|it| it.events_after(0, 100_000)).await.unwrap() {
            verifier.push(stored.json().unwrap().to_string().as_bytes());
        }
        assert_eq!(verifier.finish().unwrap().last, head.last);
        assert!(!store.directory().is_halted);
    }
}

#[test]
fn a_row_of_format_2_that_no_gateway_left_so_does_not_get_into_the_log() {
    let which = "key = (SELECT min(key) FROM directory WHERE key LIKE 'person %')";
    for change in ["DELETE FROM directory", "UPDATE directory SET body = body || ' '"] {
        let fixture = Fixture::new(2, false);
        fixture.sql(&format!("{change} WHERE {which}"));
        assert!(fixture.error().contains("not as its gateways left it"), "{}", fixture.error());
    }
    let fixture = Fixture::new(2, false);
    fixture.sql(&format!("INSERT INTO directory SELECT 'person x', body, 1, revision, seal FROM directory WHERE {which}"));
    Store::check(&fixture.location, &fixture.opener).unwrap();
    assert!(fixture.records("log WHERE key = 'person x'").is_empty());
}

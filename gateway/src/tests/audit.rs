//! Tampering with the audit, and pruning it.

use avouch_protocol::{Digest, Fixed, Span};
use avouch_store::{Anchor, Fault, Kind, Verifier, audit::chain};
use serde_json::Value;

use super::{peer::ask, rig::Rig};
use crate::lifecycle::{setup::backup, upkeep::round};

async fn export(rig: &Rig) -> Vec<Value> {
    rig.gateway.store.seal().await.unwrap();
    let stored = rig.gateway.store.read(|it| it.events_after(0, 100_000)).await.unwrap();
    stored.iter().map(|it| it.json().unwrap()).collect()
}

/// A fleet with three logins, its audit, and the index there of the last vouch.
async fn audited(settings: &str) -> (Rig, Vec<Value>, usize) {
    let rig = Rig::new(settings).await;
    let (mut ws1, mut db1) = rig.with_alice().await;
    for _ in 0..3 {
        let ticket = ws1.vouch(ask("alice", "db1")).await.unwrap();
        db1.redeem(&ticket, "asmith").await.unwrap();
    }
    let records = export(&rig).await;
    let vouch = records.iter().rposition(|it| it["kind"] == "vouch").unwrap();
    (rig, records, vouch)
}

fn verify(records: &[Value], kept: Option<&Value>) -> Result<u64, Fault> {
    let anchor = kept.and_then(|kept| Anchor::of(kept.to_string().as_bytes()));
    let mut verifier = Verifier::new(None, anchor);
    records.iter().for_each(|record| verifier.push(record.to_string().as_bytes()));
    verifier.finish().map(|summary| summary.host_signatures)
}

/// What someone would do who can write to the store but has no key.
fn rehash(records: &mut [Value]) {
    let mut hash: Digest = Fixed([0; 32]);
    for record in records {
        record.as_object_mut().unwrap().remove("hash");
        hash = chain::link(&hash, &chain::canonical(record));
        record["hash"] = hash.to_string().into();
    }
}

#[tokio::test]
async fn the_first_record_that_was_changed_removed_or_reordered_is_named() {
    let (_, records, _) = audited("").await;
    assert_eq!(verify(&records, None), Ok(3));
    for (at, id) in (0..records.len() - 1).zip(1..) {
        let tampered = |edit: &dyn Fn(&mut Vec<Value>)| {
            let mut records = records.clone();
            edit(&mut records);
            verify(&records, None).unwrap_err()
        };
        assert_eq!(tampered(&|it| it[at]["person"] = "eve".into()), Fault::Changed(id));
        assert_eq!(tampered(&|it| drop(it.remove(at))), Fault::Removed(id));
        assert_eq!(tampered(&|it| it.swap(at, at + 1)), Fault::Reordered(id));
    }
}

#[tokio::test]
async fn rewriting_the_hashes_is_caught_by_a_checkpoint_or_by_the_hosts_signature() {
    let (_, records, vouch) = audited("").await;
    let last = records.len() as u64;
    let mut changed = records.clone();
    changed[vouch + 1]["person"] = "eve".into();
    rehash(&mut changed);
    assert_eq!(verify(&changed, None), Err(Fault::Rewritten(2, last)));

    changed[vouch]["origin"] = "eve@ws1".into();
    rehash(&mut changed);
    assert_eq!(verify(&changed, None), Err(Fault::NotTheHosts(vouch as u64 + 1)));
}

#[tokio::test]
async fn a_checkpoint_kept_elsewhere_shows_a_cut_off_end_and_another_fleets_chain() {
    let ((_, records, vouch), (_, other, _)) = (audited("").await, audited("").await);
    let (kept, last) = (records.last(), records.len() as u64);
    assert_eq!(verify(&records, kept), Ok(3));
    assert_eq!(verify(&records[..vouch], None), Ok(2));
    assert_eq!(verify(&records[..vouch], kept), Err(Fault::CutOff(vouch as u64 + 1, last)));
    assert_eq!(verify(&other, kept), Err(Fault::WrongKey(1)));
}

#[tokio::test]
async fn tampering_in_the_store_is_named_even_in_a_column_that_only_searches_use() {
    for (change, fault) in [
        ("UPDATE events SET body = replace(body, 'gateway', 'g') WHERE id = 2", Fault::Changed(2)),
        ("UPDATE events SET person = 'eve' WHERE id = 5", Fault::Changed(5)),
        ("DELETE FROM events WHERE id = 5", Fault::Removed(5)),
    ] {
        let (rig, ..) = audited("").await;
        assert_eq!(rig.admin("audit verify").await["verified"], true);
        let store = rusqlite::Connection::open(rig.dirs.gateway_state().join("store.sqlite"));
        store.unwrap().execute_batch(change).unwrap();
        assert_eq!(rig.admin("audit verify").await["fault"], fault.to_string());
    }
}

#[tokio::test]
async fn no_gateway_signs_or_extends_a_chain_whose_head_someone_else_has_written() {
    for change in [
        "last_id = 5, checkpoint_id = 1, hash = (SELECT hash FROM events WHERE id = 5)",
        "first_id = checkpoint_id",
    ] {
        let (rig, records, _) = audited("").await;
        let store = rusqlite::Connection::open(rig.dirs.gateway_state().join("store.sqlite"));
        let store = store.unwrap();
        store.execute_batch(&format!("UPDATE head SET {change}")).unwrap();
        let error = round(&rig.gateway, true).await.unwrap_err();
        assert!(error.to_string().contains("no gateway wrote the audit's head"), "{error}");
        let kept = store.query_one("SELECT count(*) FROM events", [], |row| row.get(0));
        assert_eq!(kept, Ok(records.len() as i64));
        assert!(rig.try_admin("audit verify").await.is_err());
        assert!(backup(&rig.dirs, &mut tempfile::tempfile().unwrap()).is_err());
    }
}

#[tokio::test]
async fn retention_is_not_hurried_by_a_checkpoint_that_someone_has_backdated() {
    let (rig, records, _) = audited("audit.retention = '30d'").await;
    let store = rusqlite::Connection::open(rig.dirs.gateway_state().join("store.sqlite")).unwrap();
    for change in ["time = 1", "body = json_set(body, '$.time', '1970-01-01T00:00:00.001Z')"] {
        store
            .execute_batch(&format!("UPDATE events SET {change} WHERE id = {}", records.len()))
            .unwrap();
        for _ in 0..2 {
            rig.pass(Span::ZERO).await;
        }
        assert_eq!(rig.events(Kind::Login).await.len(), 3);
    }
}

#[tokio::test]
async fn retention_removes_old_records_and_leaves_the_rest_verifiable() {
    let (rig, ..) = audited("audit.retention = '30d'").await;
    rig.pass(Span::days(20)).await;
    rig.admin("user add bob").await;
    assert_eq!(rig.events(Kind::Login).await.len(), 3);
    for _ in 0..2 {
        rig.pass(Span::days(6)).await;
    }
    rig.pass(Span::ZERO).await;
    assert!(rig.events(Kind::Login).await.is_empty());
    assert_eq!(rig.events(Kind::Admin).await.len(), 1);
    assert_eq!(rig.admin("audit verify").await["verified"], true);

    // Cutting more than retention did is not mistaken for it.
    let records = export(&rig).await;
    assert_eq!(verify(&records, None), Ok(0));
    let next = records.iter().skip(1).position(|it| it["kind"] == "checkpoint").unwrap() + 1;
    assert!(matches!(verify(&records[next..], None), Err(Fault::Removed(_))));
}

#[tokio::test]
async fn an_admin_change_says_who_did_what_with_before_and_after() {
    let rig = Rig::new("").await;
    rig.admin("user add alice; user lock alice").await;
    let event = rig.admin("audit list --kind admin --person alice").await;
    assert_eq!(event["action"], "user lock");
    assert_eq!([&event["before"]["standing"], &event["after"]["standing"]], ["active", "locked"]);
    assert!(event["actor"].as_str().unwrap().ends_with("@gw"));
}

//! A restore, and a clock that jumps.

use avouch_policy::Standing;
use avouch_protocol::{Refusal, Span, Timestamp};
use avouch_store::{Kind, StoreError};
use tempfile::NamedTempFile;

use super::{
    peer::{Identity, Peer, ask},
    rig::Rig,
};
use crate::{
    cluster::clock::{Clock, judge},
    lifecycle::setup::backup,
};

fn back_up(rig: &Rig) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    backup(&rig.dirs, file.as_file_mut()).unwrap();
    file
}

fn standing(rig: &Rig, person: &str) -> Standing {
    rig.gateway.store.directory().people.get(&person.parse().unwrap()).unwrap().standing
}

fn hosts_in_good_standing(rig: &Rig) -> Vec<String> {
    let directory = rig.gateway.store.directory();
    directory.hosts_among(&avouch_policy::Hosts::All).map(|it| it.name.to_string()).collect()
}

async fn problems(rig: &Rig) -> String {
    rig.admin("gateway list").await["problems"].to_string()
}

#[tokio::test]
async fn locks_and_revocations_that_a_host_holds_outlast_a_restore() {
    let rig = Rig::new("").await;
    let (mut ws1, mut db1) = rig.with_alice().await;
    let db2 = rig.host("db2").await.identity;
    for name in ["db3", "db4"] {
        rig.host(name).await;
    }
    rig.admin("user add bob; user add cy; user add dee; user add eve; user link cy cy@db1").await;
    let file = back_up(&rig);
    rig.admin("user lock alice --timeout 0s; user retire eve --timeout 0s; host revoke db2; host revoke db3; host forget db3")
        .await;
    rig.host("db4 --replace").await;
    rig.host("db5").await;
    rig.admin("host revoke db5").await;
    rig.admin("user add late; user link late late@db1; user link bob bob@db1").await;
    for person in ["late", "bob", "cy --keep-logins", "dee --keep-logins --keep-processes"] {
        rig.admin(&format!("user lock {person} --timeout 0s")).await;
    }
    let (ws1, db1) = (ws1.holding_views().await, db1.holding_views().await);

    let restored = rig.restore("", file.path()).await;
    let mut ws1 = Peer::greet(&restored, &ws1).await.unwrap();
    assert_eq!(ws1.vouch(ask("alice", "db1")).await.err(), Some(Refusal::Locked));
    assert_eq!(Peer::greet(&restored, &db2).await.err(), Some(Refusal::HostRevoked));
    assert_eq!(hosts_in_good_standing(&restored), ["db1", "ws1"]);

    assert!(restored.try_admin("host invite db5").await.is_err());
    assert_eq!(
        ["dee", "eve"].map(|it| standing(&restored, it)),
        [Standing::Locked, Standing::Retired]
    );

    // An officer's later word stands against a host that comes late, and against the same view again.
    restored.admin("user unlock alice").await;
    for _ in 0..2 {
        Peer::greet(&restored, &db1).await.unwrap();
    }
    let standings = ["alice", "bob", "cy", "late"].map(|it| standing(&restored, it));
    assert_eq!(standings, [Standing::Active, Standing::Locked, Standing::Locked, Standing::Locked]);
    let directory = restored.gateway.store.directory();
    let host = directory.hosts.get(&"db1".parse().unwrap()).unwrap();
    for account in ["bob", "late"] {
        assert_eq!(directory.shut_out_holders(&account.parse().unwrap(), host).len(), 1);
    }
    assert!(restored.alerts().await.contains(&"store-recovered".into()));
}

#[tokio::test]
async fn a_host_cannot_lock_anyone_by_a_view_of_its_own_making_or_an_old_one() {
    let rig = Rig::new("").await;
    let (mut ws1, _) = rig.with_alice().await;
    rig.admin("user lock alice --timeout 0s").await;
    let old = ws1.holding_views().await;
    rig.admin("user unlock alice").await;
    let file = back_up(&rig);
    rig.admin("user add bob; user link bob bob@ws1").await;
    let later = ws1.holding_views().await;

    let restored = rig.restore("", file.path()).await;
    Peer::greet(&restored, &old).await.unwrap();
    let forged = Identity { views: old.views.clone(), ..later };
    assert_eq!(Peer::greet(&restored, &forged).await.err(), Some(Refusal::Malformed));
    assert_eq!(standing(&restored, "alice"), Standing::Active);
}

#[tokio::test]
async fn restoring_the_wrong_backup_first_revokes_no_host() {
    let rig = Rig::new("").await;
    let ws1 = rig.host("ws1").await.identity;
    let monday = back_up(&rig);
    rig.host("db1").await;
    let friday = back_up(&rig);
    let wrong = rig.restore("", monday.path()).await;
    let ws1 = Peer::greet(&wrong, &ws1).await.unwrap().holding_views().await;
    let right = rig.restore("", friday.path()).await;
    Peer::greet(&right, &ws1).await.unwrap();
    assert_eq!(hosts_in_good_standing(&right), ["db1", "ws1"]);
}

#[tokio::test]
async fn a_restore_names_what_it_ends_and_keeps_the_uids_that_hosts_know() {
    let rig = Rig::new("").await;
    let mut db1 = rig.host("db1").await;
    rig.admin("group add staff; group link staff db1 --create; token add okta --role scim").await;
    rig.invite("web-*").await;
    let file = back_up(&rig);
    rig.admin("user add ann; user add bo; group join staff ann bo").await;
    let uids = |rig: &Rig| {
        let directory = rig.gateway.store.directory();
        let link = |it: &str| directory.links_of(&it.parse().unwrap()).next().unwrap().uid;
        ["ann", "bo"].map(link)
    };
    let db1 = db1.holding_views().await;

    let restored = rig.restore("", file.path()).await;
    restored.admin("user add ann; group join staff ann").await;
    Peer::greet(&restored, &db1).await.unwrap();
    restored.admin("user add bo; group join staff bo").await;
    assert_eq!(uids(&restored), uids(&rig));

    let said = problems(&restored).await;
    assert!(
        said.contains("the token okta, without which SCIM") && said.contains("web-*"),
        "{said}"
    );
    let alerts = restored.events(Kind::Alert).await;
    let alert = alerts.iter().find(|it| it.reason.as_deref() == Some("store-restored")).unwrap();
    restored.admin(&format!("alert ack {}", alert.id)).await;
    assert_eq!(problems(&restored).await, "[]");
}

#[tokio::test]
async fn nothing_is_rotated_or_pruned_by_a_clock_that_most_hosts_have_not_borne_out() {
    let rig = Rig::new("audit.retention = '30d'").await;
    let (ws1, db1) = rig.with_alice().await;
    rig.admin("rule add --from * --to * --as root --service demo --for 8h; audit checkpoint").await;
    let store = &rig.gateway.store;
    let jump = |it: &mut avouch_store::Transaction<'_>| {
        let trusted = Timestamp::now() - Span::days(660);
        it.put("", &Clock { trusted, doubt: None }, Timestamp::MAX);
        for (host, mut presence) in it.all::<crate::hosts::presence::Presence>()? {
            presence.greeting.iter_mut().for_each(|greeting| greeting.time = trusted);
            it.put(&host, &presence, Timestamp::MAX);
        }
        Ok::<_, StoreError>(())
    };
    rig.pass(Span::ZERO).await;
    store.write(jump).await.unwrap();
    Peer::greet(&rig, &ws1.identity).await.unwrap();
    judge(store, false).await.unwrap();
    assert!(problems(&rig).await.contains("most hosts have not borne that out"));
    assert!(rig.alerts().await.contains(&"clock-jumped".into()));

    let state = async || {
        let first = store.write(|it| Ok::<_, StoreError>(it.head().first)).await.unwrap();
        let directory = store.directory();
        (directory.keyring.stage().is_some(), first > 1, directory.rules.size())
    };
    let mut db1 = Peer::greet(&rig, &db1.identity).await.unwrap();
    rig.pass(Span::days(660)).await;
    assert_eq!(db1.vouch(ask("asmith", "ws1")).await.err(), Some(Refusal::Unavailable));
    assert_eq!(state().await, (false, false, 2));
    judge(store, false).await.unwrap();
    rig.pass(Span::ZERO).await;
    assert_eq!(state().await, (true, true, 1));
}

#[tokio::test]
async fn a_chore_that_fails_is_a_problem_until_it_works() {
    let rig = Rig::new("").await;
    rig.gateway.note_chore("upkeep", Err("no luck"));
    let said = problems(&rig).await;
    assert!(said.contains("upkeep has failed since") && said.contains("no luck"), "{said}");
    rig.gateway.note_chore("upkeep", Ok::<_, &str>(()));
    assert_eq!(problems(&rig).await, "[]");
}

//! Hosts that are gone: their addresses are released, and they may be forgotten.

use avouch_policy::{Host, SeenAddress};
use avouch_protocol::{Id, Refusal, SigningKey, Span};
use avouch_store::Kind;

use super::{
    peer::{Peer, ask},
    rig::Rig,
};
use crate::hosts::{absences, description::release_addresses};

const LONG: Span = Span::days(1);

async fn names_after(rig: &Rig, time: Span, served: Span) -> String {
    rig.pass(time).await;
    absences::tend(&rig.gateway.store, served).await.unwrap();
    let directory = rig.gateway.store.current_directory().await.unwrap();
    directory.hosts.keys().map(|it| it.as_str()).collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn only_a_host_that_has_been_gone_for_its_whole_time_is_forgotten() {
    let [first, second] = Rig::cluster().await;
    for rig in [&Rig::new("").await, &first] {
        let token = rig.invite("web-* --uses 9 --expires 7d --forget-after 1h").await;
        let enrol = async |name| Peer::enroll(rig, &token, Some(name)).await;
        let (gone, late) = (enrol("web-1").await.unwrap(), enrol("web-2").await.unwrap());
        Peer::enroll(rig, &rig.invite("db1").await, None).await.unwrap();
        assert_eq!(names_after(rig, Span::ZERO, LONG).await, "db1 web-1 web-2");
        assert_eq!(names_after(rig, Span::minutes(59), LONG).await, "db1 web-1 web-2");
        assert_eq!(enrol("web-1").await.err(), Some(Refusal::NameTaken));

        let _back = Peer::greet(rig, &late).await.unwrap();
        let just_back = Span::minutes(9);
        assert_eq!(names_after(rig, Span::minutes(2), just_back).await, "db1 web-1 web-2");
        assert_eq!(names_after(rig, Span::ZERO, LONG).await, "db1 web-2");
        assert_eq!(Peer::greet(rig, &gone).await.err(), Some(Refusal::HostRevoked));
        let event = rig.events(Kind::Admin).await.pop().unwrap();
        assert_eq!(
            (&*event.action.unwrap(), event.host.unwrap().as_str()),
            ("host forget", "web-1")
        );
    }
    let seen = second.gateway.store.current_directory().await.unwrap();
    assert_eq!(seen.hosts.size(), 2);
}

#[tokio::test]
async fn of_many_hosts_only_those_that_are_connected_keep_their_address() {
    let [first, _] = Rig::cluster().await;
    for rig in [&Rig::new("").await, &first] {
        let _here = rig.host("here").await;
        let set_up = rig.gateway.store.write(|transaction| {
            let here = transaction.directory().hosts.values().next().unwrap().clone();
            let address = "192.0.2.1".parse().unwrap();
            let seen = Some(SeenAddress { address, is_own: true, is_current: true });
            for name in (0..120).map(|number| format!("gone{number}").parse().unwrap()) {
                let (id, key) = (Id::random(), SigningKey::generate().public());
                transaction.set(Host { name, id, key, seen: seen.clone(), ..here.clone() })?;
            }
            transaction.set(Host { seen, ..here })
        });
        set_up.await.unwrap();
        rig.pass(Span::ZERO).await;
        release_addresses(&rig.gateway).await.unwrap();
        let directory = rig.gateway.store.directory();
        let holders = directory.hosts.values().filter(|it| it.seen.as_ref().unwrap().is_current);
        assert_eq!(Vec::from_iter(holders.map(|it| it.name.as_str())), ["here"]);
    }
}

#[tokio::test]
async fn the_next_host_of_a_forgotten_name_has_none_of_its_links() {
    let rig = Rig::new("").await;
    let (mut ws1, _db1) = rig.with_alice().await;
    ws1.vouch(ask("alice", "db1")).await.unwrap();
    rig.admin("user add bob; group add ops; group join ops bob; group link ops ws1 --vouch").await;
    rig.admin("user link bob bob@db1; user add cy; user link cy cy@* --vouch").await;
    rig.admin("user lock cy --timeout 0s; user release cy@ws1; user unlock cy").await;
    rig.pass(Span::ZERO).await;
    let refused = rig.try_admin("host forget ws1").await.err().unwrap();
    assert!(refused.to_string().contains("is connected"));
    rig.admin("host revoke ws1; host forget ws1 --dry-run; host show ws1; host forget ws1").await;

    assert!(rig.try_admin("host invite ws1").await.is_err());
    let mut successor = rig.host("ws1 --replace").await;
    assert_eq!(rig.try_admin("rule list").await.unwrap().rows.len(), 1);
    for account in ["alice", "bob"] {
        assert_eq!(successor.vouch(ask(account, "db1")).await.err(), Some(Refusal::NoLink));
    }
    successor.vouch(ask("cy", "db1")).await.unwrap();
    rig.admin("user link alice alice@ws1").await;
    successor.vouch(ask("alice", "db1")).await.unwrap();
    assert!(rig.try_admin("host invite x --forget-after 0s").await.is_err());
}

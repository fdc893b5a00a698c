//! What operators and people are shown of the fleet.

use avouch_protocol::{
    Id, Span, Timestamp,
    report::Report,
    transport::Transport,
    wire::{Hello, Reply, Request, VERSION},
};
use serde_json::json;

use super::{
    peer::{Line, account, ask, attempt},
    rig::Rig,
};

#[tokio::test]
async fn the_overview_counts_and_ranks_what_happened_in_each_range() {
    let rig = Rig::new("").await;
    let (mut ws1, mut db1) = rig.with_alice().await;
    let ticket = ws1.vouch(ask("alice", "db1")).await.unwrap();
    db1.redeem(&ticket, "asmith").await.unwrap();
    let throttled = Report::Throttled { attempt: Some(attempt("root", 7)), count: 3 };
    db1.report(Id::random(), &[throttled]).await;
    db1.guess(attempt("asmith", 8), false).await;

    let overview = rig.admin("overview").await;
    assert_eq!(["logins", "failures", "throttled"].map(|name| &overview[name]), [1, 1, 3]);
    assert_eq!(overview["names"][0], json!({ "name": "root", "count": 3 }));
    assert_eq!(overview["ports"][0], json!({ "name": "198.51.100.7", "count": 3 }));
    assert_eq!(overview["routes"], json!([{ "from": "ws1", "to": "db1", "count": 1 }]));
    assert!(overview["median_ms"].is_number());
    for (hours, logins) in [(2, [0, 1, 1]), (24, [0, 0, 1]), (30 * 24, [0; 3])] {
        rig.pass(Span::minutes(60 * hours)).await;
        for (range, logins) in ["hour", "day", "month"].into_iter().zip(logins) {
            assert_eq!(rig.admin(&format!("overview --range {range}")).await["logins"], logins);
        }
    }
}

#[tokio::test]
async fn a_host_shows_its_version_its_clock_and_what_is_wrong_with_it() {
    let rig = Rig::new("").await;
    let identity = rig.host("ws1").await.identity;
    let mut line = Line::open(&rig, Some(&identity), Transport::Tcp).await;
    let now = Timestamp::now() + Span::minutes(60);
    let hello = Hello {
        version: VERSION,
        software: "0.9".into(),
        instance: identity.run,
        now,
        marks: Vec::new(),
    };
    line.call(Request::Hello(hello)).await.unwrap();

    rig.pass(Span::ZERO).await;
    let (host, expires) = (rig.admin("host show ws1").await, identity.credentials.expires);
    assert_eq!([&host["software"], &host["problem"]], ["0.9", "clock is off"]);
    assert!((3_500_000..=3_600_000).contains(&host["clock_offset_ms"].as_i64().unwrap()));
    assert_eq!(host["expires"], json!(expires));
    for (time, problem) in [
        (expires - Span::minutes(5) - Timestamp::now(), "not renewing"),
        (Span::minutes(10), "certificate expired"),
    ] {
        rig.pass(time).await;
        assert_eq!(rig.admin("host show ws1").await["problem"], problem);
    }
}

#[tokio::test]
async fn an_acknowledged_alert_is_no_longer_open() {
    let rig = Rig::new("").await;
    let five = Report::Throttled { attempt: Some(attempt("root", 7)), count: 5 };
    rig.host("db1").await.report(Id::random(), &vec![five; 3]).await;
    for (option, open) in [("--only", 2), ("--earlier", 0)] {
        rig.admin(&format!("alert ack {} {option}", rig.admin("alert list --each").await["id"]))
            .await;
        assert_eq!(rig.try_admin("alert list --each").await.unwrap().rows.len(), open);
    }
}

#[tokio::test]
async fn a_host_that_only_receives_a_persons_logins_is_not_told_of_their_others() {
    let rig = Rig::new("").await;
    let ((mut ws1, mut db1), mut web1) = (rig.with_alice().await, rig.host("web1").await);
    rig.admin("user link alice alice@*").await;
    for (name, host, into) in [("db1", &mut db1, "asmith"), ("web1", &mut web1, "alice")] {
        host.redeem(&ws1.vouch(ask("alice", name)).await.unwrap(), into).await.unwrap();
    }
    for (host, logins) in [(&mut ws1, 2), (&mut web1, 1)] {
        let last = host.line.call(Request::Last { account: account("alice"), before: None }).await;
        assert!(matches!(last, Ok(Reply::History(it)) if it.entries.len() == logins));
    }
}

//! Alerts under attack, and a sink that chokes on one.

use std::sync::{Arc, Mutex};

use avouch_protocol::{Id, Span, report::Report};
use avouch_store::Kind;

use super::{peer::attempt, rig::Rig};

fn failures(count: usize, name: impl Fn(usize) -> String, source: u8) -> Vec<Report> {
    let failure =
        |n| Report::Guess { attempt: attempt(&name(n), source), turn: None, passed: false };
    (0..count).map(failure).collect()
}

#[tokio::test]
async fn alerts_are_listed_in_groups_and_a_group_is_acknowledged_as_far_as_it_was_seen() {
    let rig = Rig::new("").await;
    let (_, mut db1) = rig.with_alice().await;
    db1.report(Id::random(), &failures(100, |n| format!("u{n}"), 1)).await;
    db1.report(Id::random(), &failures(20, |_| "asmith".into(), 2)).await;
    let groups = async || {
        let rows = rig.try_admin("alert list").await.unwrap().rows;
        rows.iter().map(|it| format!("{} {}", it["alerts"], it["subject"])).collect::<Vec<_>>()
    };
    assert_eq!(groups().await, ["4 \"person alice\"", "20 \"port 198.51.100.1\""]);

    let seen = rig.admin("alert list").await;
    assert!(seen["first"].is_string() && seen["last"] == seen["time"]);
    db1.report(Id::random(), &failures(5, |_| "asmith".into(), 2)).await;
    rig.admin(&format!("alert ack {}", seen["id"])).await;
    let oldest = rig.try_admin("alert list").await.unwrap().rows.pop().unwrap();
    rig.admin(&format!("alert ack {} --only", oldest["id"])).await;
    assert_eq!(groups().await, ["1 \"person alice\"", "19 \"port 198.51.100.1\""]);
}

#[tokio::test]
async fn a_host_past_its_share_is_counted_and_alerted_and_holds_an_address_up_only_for_itself() {
    let limits = "[limits]\nfirst_wait = '1m'\nattempts_per_host = { per_second = 1, burst = 350 }";
    let rig = Rig::new(limits).await;
    let ((_, mut db1), mut rogue) = (rig.with_alice().await, rig.host("rogue").await);
    let mut invent =
        async |count| rogue.report(Id::random(), &failures(count, |_| "x".into(), 1)).await;
    invent(10).await;
    assert!(db1.turn(&attempt("asmith", 1)).await.is_err());
    for _ in 0..10 {
        invent(100).await;
    }
    rig.pass(Span::ZERO).await;
    db1.guess(attempt("asmith", 1), true).await;

    let (listed, lost) = (rig.events(Kind::Failure).await.len(), rig.events(Kind::Lost).await);
    let counted: u64 = lost.iter().filter_map(|it| it.count).sum();
    assert!(listed < 450 && listed as u64 + counted == 1010, "{listed} and {counted}");
    assert_eq!(rig.alerts().await.iter().filter(|it| *it == "over-share").count(), 2);
}

#[tokio::test]
async fn a_message_at_which_a_sink_always_fails_is_set_aside_once_it_takes_the_next() {
    use axum::{Router, http::StatusCode, routing::post};
    let taken = Arc::new(Mutex::new(Vec::new()));
    let keep = taken.clone();
    let hook = post(async move |body: String| {
        if body.contains("password of ann") {
            return StatusCode::INTERNAL_SERVER_ERROR;
        }
        keep.lock().unwrap().push(body);
        StatusCode::OK
    });
    let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", socket.local_addr().unwrap());
    tokio::spawn(crate::serve::web::listener::serve(socket, None, Router::new().route("/", hook)));
    let rig = Rig::new(&format!("[[alerts.webhook]]\nurl = '{url}'\nformat = 'slack'")).await;
    let outbox = crate::alerts::outbox::Outbox::new(
        rig.gateway.courier(),
        rig.gateway.settings.alerts.sinks().remove(0),
    );
    outbox.open().await.unwrap();
    for it in ["ann", "bob"] {
        rig.admin(&format!(
            "user add {it}; password reset {it} --claim; password compromised {it}"
        ))
        .await;
    }

    tokio::time::pause();
    tokio::spawn(outbox.run());
    let start = std::time::Instant::now();
    while taken.lock().unwrap().len() < 2 && start.elapsed().as_secs() < 60 {
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
    let taken = taken.lock().unwrap();
    assert!(taken[0].contains("password of bob") && taken[1].contains("set aside"), "{taken:?}");
}

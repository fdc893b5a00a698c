//! OTLP to a receiver that decodes the real protobuf, and what the gateway says of its health.

use std::collections::BTreeSet;

use avouch_tests::{Daemon, Host, Standard, cluster, standard, wait_for, wait_until};
use opentelemetry_proto::tonic::{
    collector::{
        logs::v1::ExportLogsServiceRequest, metrics::v1::ExportMetricsServiceRequest,
        trace::v1::ExportTraceServiceRequest,
    },
    trace::v1::Span,
};
use prost::Message;

use crate::receiver::Receiver;

fn run_exporting(host: &Host, daemon: &str) -> Daemon {
    let script = format!(
        "export OTEL_EXPORTER_OTLP_ENDPOINT=https://collector OTEL_EXPORTER_OTLP_CERTIFICATE=/etc/site/ca.pem
        export OTEL_BSP_SCHEDULE_DELAY=100 OTEL_BLRP_SCHEDULE_DELAY=100 OTEL_METRIC_EXPORT_INTERVAL=1000
        OTEL_SERVICE_NAME=on-$(hostname) AVOUCH_LOG_FORMAT=json exec avouch {daemon} run"
    );
    host.spawn(daemon, &script)
}

fn received<T: Message + Default>(receiver: &Receiver, signal: &str) -> Vec<T> {
    let posts = receiver.posts(&format!("/v1/{signal}"));
    posts.iter().map(|(_, body)| T::decode(&body[..]).unwrap()).collect()
}

/// Each span with the host that sent it.
fn spans(receiver: &Receiver) -> Vec<(&'static str, Span)> {
    let batches = received::<ExportTraceServiceRequest>(receiver, "traces")
        .into_iter()
        .flat_map(|it| it.resource_spans);
    let each = batches.flat_map(|batch| {
        let resource = format!("{:?}", batch.resource);
        let host = ["gw", "ws1", "db1"]
            .into_iter()
            .find(|it| resource.contains(&format!("on-{it}")))
            .unwrap();
        batch.scope_spans.into_iter().flat_map(|it| it.spans).map(move |span| (host, span))
    });
    each.collect()
}

#[test]
fn one_login_is_one_trace_and_a_dead_collector_stops_nothing() {
    let fleet = standard();
    let Standard { gw, ws1, db1, ws1_agent, db1_agent, .. } = &fleet;
    let collector = fleet.fleet.host("collector");
    collector.make_site_certificate(&["collector"]);
    let receiver = Receiver::start(&collector);
    let daemons = [
        (&gw.host, &gw.daemon, "gateway"),
        (ws1, &ws1_agent.daemon, "agent"),
        (db1, &db1_agent.daemon, "agent"),
    ];
    let daemons = daemons.map(|(host, old, name)| {
        old.stop();
        collector.copy_to(host, "/etc/site/ca.pem");
        run_exporting(host, name)
    });
    daemons[1..].iter().for_each(|agent| agent.wait_until_ready("avouch agent status"));

    fleet.assert_login_works();
    let expected = ["db1 login", "db1 offer", "gw check", "gw redeem", "gw vouch", "ws1 ask"]
        .map(String::from);
    let spans = wait_for("every step's span", || {
        let spans = spans(&receiver);
        let steps: BTreeSet<_> =
            spans.iter().map(|(host, span)| format!("{host} {}", span.name)).collect();
        (steps == expected.clone().into()).then_some(spans)
    });
    let (_, first) = spans.iter().find(|(_, span)| span.parent_span_id.is_empty()).unwrap();
    for (_, span) in spans.iter().filter(|(_, span)| span.name != "ask") {
        assert_eq!((&span.trace_id, &span.parent_span_id), (&first.trace_id, &first.span_id));
    }
    wait_until("logs and metrics arrive", || {
        format!("{:?}", received::<ExportLogsServiceRequest>(&receiver, "logs"))
            .contains("gateway started")
            && format!("{:?}", received::<ExportMetricsServiceRequest>(&receiver, "metrics"))
                .contains("avouch.request.duration")
    });

    // Each export now hangs for 10 s, far longer than a login may wait.
    receiver.0.signal("STOP");
    (0..5).for_each(|_| fleet.assert_login_works());
    for daemon in daemons {
        assert_eq!(daemon.stop(), 0);
        assert!(
            daemon.log().lines().all(|line| line.parse::<serde_json::Value>().is_ok()),
            "{}",
            daemon.log()
        );
    }
}

#[test]
fn metrics_pass_promtool_and_name_no_one_and_readiness_follows_the_database() {
    let (fleet, _gw2, pg1) = cluster("");
    let get = |path: &str| fleet.gw.host.sh(&format!("curl -fsS http://127.0.0.1:9464/{path}"));
    fleet.assert_login_works();
    fleet.ws1.sh_as("alice", "avouch ticket db1 --service none").fails();
    let metrics = get("metrics").ok();
    fleet.gw.host.script("promtool check metrics").stdin(metrics.clone() + "\n").run().ok();
    assert!(
        ["alice", "asmith", "192.0.2.", "ws1"].iter().all(|name| !metrics.contains(name)),
        "{metrics}"
    );
    fleet.ws1.sh("curl -s http://gw:9464/metrics").fails();

    get("readyz").ok();
    pg1.pg_ctl("stop --mode immediate");
    get("readyz").fails_with("503");
    get("healthz").ok();
    wait_until("the metric says so", || get("metrics").ok().contains("avouch_store_up 0"));
    pg1.pg_ctl("start");
    wait_until("it is ready again", || get("readyz").succeeded());
}

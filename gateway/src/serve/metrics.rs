//! The gateway's metrics. Every label has a short, fixed list of values.

use std::time::Duration;

use avouch_api::SinkRow;
use avouch_policy::Hosts;
use avouch_protocol::Refusal;
use avouch_store::{Event, Kind, Snapshot};
use opentelemetry::{
    KeyValue, global,
    metrics::{Counter, Gauge, Histogram},
};

const DURATIONS: [f64; 12] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5];

pub(crate) struct Metrics {
    events: Counter<u64>,
    refusals: Counter<u64>,
    deliveries: Counter<u64>,
    failed_chores: Counter<u64>,
    sink_backlog: Gauge<u64>,
    sink_failing: Gauge<u64>,
    sink_delivered: Gauge<u64>,
    sink_failed: Gauge<u64>,
    durations: Histogram<f64>,
    connections: Gauge<u64>,
    hosts: Gauge<u64>,
    expired_hosts: Gauge<u64>,
    store_up: Gauge<u64>,
    authority_expires: Gauge<u64>,
}

impl Default for Metrics {
    fn default() -> Self {
        let meter = global::meter("avouch");
        let counter = |name, help| meter.u64_counter(name).with_description(help).build();
        let gauge = |name, help| meter.u64_gauge(name).with_description(help);
        let durations = meter.f64_histogram("avouch.request.duration").with_unit("s");
        let durations = durations.with_description("Time to answer an agent, with the commit.");
        let time = |name, help| gauge(name, help).with_unit("s").build();
        let metrics = Self {
            events: counter("avouch.events", "What this gateway has recorded, by kind."),
            refusals: counter("avouch.refusals", "What this gateway has refused, by reason."),
            deliveries: counter("avouch.sink.deliveries", "Tries to deliver to alert sinks."),
            failed_chores: counter("avouch.upkeep.failures", "Tries of a chore that failed."),
            sink_backlog: gauge("avouch.sink.backlog", "What a sink has yet to take.").build(),
            sink_failing: gauge("avouch.sink.failing", "Whether a sink's latest try failed.")
                .build(),
            sink_delivered: time(
                "avouch.sink.last_delivery.timestamp",
                "When a sink last took a message.",
            ),
            sink_failed: time("avouch.sink.last_error.timestamp", "When a sink last failed."),
            durations: durations.with_boundaries(DURATIONS.into()).build(),
            connections: gauge("avouch.connections", "Agents connected to this gateway.").build(),
            hosts: gauge("avouch.hosts", "Enrolled hosts that are not revoked.").build(),
            expired_hosts: gauge("avouch.hosts.expired", "Hosts whose certificate has expired.")
                .build(),
            store_up: gauge("avouch.store.up", "Whether the store takes this gateway's writes.")
                .build(),
            authority_expires: time(
                "avouch.authority.expiry.timestamp",
                "When the issuing authority expires.",
            ),
        };
        // A rate needs a series to be there before its first event.
        Kind::ALL
            .iter()
            .for_each(|kind| metrics.events.add(0, &[KeyValue::new("kind", kind.name())]));
        Refusal::ALL
            .iter()
            .for_each(|it| metrics.refusals.add(0, &[KeyValue::new("reason", it.code())]));
        ["delivered", "failed"]
            .into_iter()
            .for_each(|it| metrics.deliveries.add(0, &[KeyValue::new("result", it)]));
        metrics.failed_chores.add(0, &[]);
        metrics
    }
}

impl Metrics {
    pub(crate) fn count(&self, event: &Event) {
        // An alert's count is the length of a streak, and a host could claim any count.
        let count =
            event.count.filter(|_| event.kind != Kind::Alert).map_or(1, |count| count.min(1 << 32));
        self.events.add(count, &[KeyValue::new("kind", event.kind.name())]);
        if event.kind == Kind::Refused {
            let reason =
                Refusal::ALL.iter().find(|it| event.is_because(**it)).unwrap_or(&Refusal::Other);
            self.refusals.add(count, &[KeyValue::new("reason", reason.code())]);
        }
    }

    pub(crate) fn time(&self, request: &'static str, took: Duration) {
        self.durations.record(took.as_secs_f64(), &[KeyValue::new("request", request)]);
    }

    pub(crate) fn delivery(&self, succeeded: bool) {
        self.deliveries
            .add(1, &[KeyValue::new("result", if succeeded { "delivered" } else { "failed" })]);
    }

    pub(crate) fn count_failed_chore(&self) {
        self.failed_chores.add(1, &[]);
    }

    pub(crate) fn set_sink(&self, status: &SinkRow) {
        let label = [KeyValue::new("sink", status.label.clone())];
        self.sink_backlog.record(status.backlog, &label);
        self.sink_failing.record(status.failing.into(), &label);
        self.sink_delivered.record(status.last_delivery.map_or(0, |it| it.seconds()), &label);
        self.sink_failed.record(status.last_error_at.map_or(0, |it| it.seconds()), &label);
    }

    pub(crate) fn set_connections(&self, count: usize) {
        self.connections.record(count as u64, &[]);
    }

    pub(crate) fn set_store_up(&self, is_up: bool) {
        self.store_up.record(is_up.into(), &[]);
    }

    pub(crate) fn survey(&self, directory: &Snapshot) {
        let (hosts, now) =
            (|| directory.hosts_among(&Hosts::All), avouch_protocol::Timestamp::now());
        self.hosts.record(hosts().count() as u64, &[]);
        self.expired_hosts.record(hosts().filter(|host| host.expires < now).count() as u64, &[]);
        self.authority_expires.record(directory.keyring.issuing_expires().seconds(), &[]);
    }
}

//! Logs, traces and metrics of the daemons: to standard error, to Prometheus, and over OTLP.

mod collector;
pub mod daemon;
mod grpc;
mod journal;
mod step;

use std::{io, sync::OnceLock, time::Duration};

use opentelemetry::{Key, KeyValue, global};
use opentelemetry_appender_tracing::layer::OpenTelemetryTracingBridge;
use opentelemetry_otlp::{LogExporter, MetricExporter, SpanExporter};
use opentelemetry_prometheus_text_exporter::PrometheusExporter;
use opentelemetry_sdk::{
    Resource, logs::SdkLoggerProvider, metrics::SdkMeterProvider, trace::SdkTracerProvider,
};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{
    Layer, filter::Targets, fmt, layer::SubscriberExt, util::SubscriberInitExt,
};

use self::{collector::Collector, step::LoginIds};
use crate::collector::variable;

pub use self::{journal::journal_prefix, step::Step};

/// How long a dead collector may hold up the end of the process.
const LAST_EXPORT: Duration = Duration::from_millis(500);

static PROMETHEUS: OnceLock<PrometheusExporter> = OnceLock::new();

/// Sends what is left when it is dropped.
pub struct Telemetry(Option<Providers>);

struct Providers {
    traces: Option<SdkTracerProvider>,
    logs: Option<SdkLoggerProvider>,
    metrics: SdkMeterProvider,
}

impl Telemetry {
    /// Call it once. The log's level is that in `AVOUCH_LOG`, or else `usual`.
    pub fn start(service: &'static str, usual: LevelFilter) -> Self {
        let (resource, mut mistakes) = (resource(service), Vec::new());
        let logs = Collector::exporter(
            "LOGS",
            &mut mistakes,
            |http| http.behind(LogExporter::builder().with_http()).build(),
            |grpc| grpc.behind(LogExporter::builder().with_tonic()).build(),
        );
        let logs = logs.map(|exporter| {
            let builder = SdkLoggerProvider::builder().with_resource(resource.clone());
            builder.with_batch_exporter(exporter).build()
        });
        start_logging(usual, logs.as_ref());
        let traces = start_tracing(&resource, &mut mistakes);
        let metrics = start_metering(&resource, &mut mistakes);
        mistakes.iter().for_each(|mistake| tracing::warn!("{mistake}"));
        Self(Some(Providers { traces, logs, metrics }))
    }
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        let Some(Providers { traces, logs, metrics }) = self.0.take() else { return };
        let (finished, waiting) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            let _ = (traces.map(|it| it.shutdown()), logs.map(|it| it.shutdown()));
            let _ = (metrics.shutdown(), finished.send(()));
        });
        let _ = waiting.recv_timeout(LAST_EXPORT);
    }
}

/// Every metric of this process, in Prometheus's text format.
pub fn scrape() -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    PROMETHEUS.get().map_or(Ok(()), |exporter| exporter.export(&mut text))?;
    Ok(text)
}

/// The SDK reads `OTEL_SERVICE_NAME` and `OTEL_RESOURCE_ATTRIBUTES` itself.
fn resource(service: &'static str) -> Resource {
    let is_named = variable("OTEL_SERVICE_NAME").is_some()
        || variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|it| it.contains("service.name="));
    let (given, host) =
        (Resource::builder().build(), nix::unistd::gethostname().unwrap_or_default());
    let ours = [
        ("host.name", host.to_string_lossy().into_owned()),
        ("service.instance.id", avouch_protocol::Id::random().to_string()),
        ("service.version", env!("CARGO_PKG_VERSION").into()),
    ];
    let missing = ours.into_iter().filter(|(key, _)| given.get(&Key::new(*key)).is_none());
    let builder =
        Resource::builder().with_attributes(missing.map(|(key, it)| KeyValue::new(key, it)));
    if is_named { builder.build() } else { builder.with_service_name(service).build() }
}

/// Libraries are held to errors, since at other levels they quote what they send.
fn start_logging(usual: LevelFilter, exported: Option<&SdkLoggerProvider>) {
    let level = variable("AVOUCH_LOG").and_then(|level| level.parse().ok());
    let filter = Targets::new().with_target("avouch", level.unwrap_or(usual));
    let format =
        fmt::layer().with_writer(journal::Stderr("")).with_target(false).log_internal_errors(false);
    let format = match variable("AVOUCH_LOG_FORMAT").as_deref() {
        Some("json") => format.json().flatten_event(true).boxed(),
        _ => format.boxed(),
    };
    tracing_subscriber::registry()
        .with(format)
        .with(exported.map(OpenTelemetryTracingBridge::new))
        .with(filter.with_default(LevelFilter::ERROR))
        .init();
}

fn start_tracing(resource: &Resource, mistakes: &mut Vec<String>) -> Option<SdkTracerProvider> {
    let exporter = Collector::exporter(
        "TRACES",
        mistakes,
        |http| http.behind(SpanExporter::builder().with_http()).build(),
        |grpc| grpc.behind(SpanExporter::builder().with_tonic()).build(),
    )?;
    let builder = SdkTracerProvider::builder().with_resource(resource.clone());
    let provider = builder.with_id_generator(LoginIds).with_batch_exporter(exporter).build();
    Step::export_to(&provider);
    Some(provider)
}

fn start_metering(resource: &Resource, mistakes: &mut Vec<String>) -> SdkMeterProvider {
    let prometheus = || PrometheusExporter::builder().without_scope_info().build();
    let mut builder = SdkMeterProvider::builder()
        .with_resource(resource.clone())
        .with_reader(PROMETHEUS.get_or_init(prometheus).clone());
    if let Some(exporter) = Collector::exporter(
        "METRICS",
        mistakes,
        |http| http.behind(MetricExporter::builder().with_http()).build(),
        |grpc| grpc.behind(MetricExporter::builder().with_tonic()).build(),
    ) {
        builder = builder.with_periodic_exporter(exporter);
    }
    let provider = builder.build();
    global::set_meter_provider(provider.clone());
    provider
}

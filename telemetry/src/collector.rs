//! The way to an OTLP collector. The SDK calls it from threads of its own, behind bounded queues,
//! so a collector that is dead or slow holds nothing else up.

use std::{
    env,
    error::Error,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use avouch_outbound::{NameCheck, TlsFiles, http_client};
use opentelemetry_http::{Bytes, HttpClient, HttpError, Request, Response};
use opentelemetry_otlp::{Protocol, WithExportConfig, WithHttpConfig};
use ureq::{Agent, http::Uri};

use crate::grpc::Grpc;

const USUAL_TIMEOUT_MILLIS: u64 = 10_000;

#[derive(Debug)]
pub(crate) struct Collector {
    url: Uri,
    client: Agent,
    is_failing: AtomicBool,
}

impl Collector {
    /// The exporter for `signal`, if the environment asks for one.
    pub(crate) fn exporter<T, E: Error + Send + Sync + 'static>(
        signal: &str,
        mistakes: &mut Vec<String>,
        by_http: impl FnOnce(Self) -> Result<T, E>,
        by_grpc: impl FnOnce(Grpc) -> Result<T, E>,
    ) -> Option<T> {
        if !is_wanted(signal, mistakes) {
            return None;
        }
        let built = tls_files(signal).and_then(|files| {
            match option(signal, "PROTOCOL").map(|name| name.to_lowercase()).as_deref() {
                None | Some("http/protobuf") => Ok(by_http(Self::new(signal, &files)?)?),
                Some("grpc") => Grpc::build(&files, |grpc| Ok(by_grpc(grpc)?)),
                Some(_) => bail!("the OTLP protocols are grpc and http/protobuf"),
            }
        });
        let what = signal.to_lowercase();
        built.inspect_err(|why| mistakes.push(format!("{what} are not exported: {why:#}"))).ok()
    }

    pub(crate) fn behind<B: WithExportConfig + WithHttpConfig>(self, builder: B) -> B {
        let builder =
            builder.with_protocol(Protocol::HttpBinary).with_endpoint(self.url.to_string());
        builder.with_http_client(self)
    }

    fn new(signal: &str, files: &TlsFiles) -> Result<Self> {
        let millis = option(signal, "TIMEOUT").and_then(|it| it.parse().ok()).filter(|it| *it > 0);
        let patience = Duration::from_millis(millis.unwrap_or(USUAL_TIMEOUT_MILLIS));
        let url: Uri = endpoint(signal).parse().ok().context("its endpoint is no URL")?;
        let client = http_client(&url, files, patience)?;
        Ok(Self { url, client, is_failing: false.into() })
    }

    fn post(&self, request: Request<Bytes>) -> Result<Response<Bytes>> {
        let response = self.client.run(request.map(Vec::from)).map_err(|error| match error {
            ureq::Error::BadUri(_) => anyhow!("its URL cannot be used"),
            other => other.into(),
        });
        let (head, mut body) = response?.into_parts();
        Ok(Response::from_parts(head, body.read_to_vec()?.into()))
    }
}

#[async_trait::async_trait]
impl HttpClient for Collector {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let response = self.post(request);
        let failure = match &response {
            Ok(response) => {
                (!response.status().is_success()).then(|| response.status().to_string())
            }
            Err(error) => Some(format!("{error:#}")),
        };
        if let (false, Some(why)) = (self.is_failing.swap(failure.is_some(), Relaxed), failure) {
            tracing::warn!("the OTLP collector takes nothing: {why}");
        }
        Ok(response?)
    }
}

/// The specification's default is `otlp`. Here that holds once an endpoint is named, so that a
/// daemon sends nothing unasked.
fn is_wanted(signal: &str, mistakes: &mut Vec<String>) -> bool {
    if is_true(variable("OTEL_SDK_DISABLED")) {
        return false;
    }
    let name = format!("OTEL_{signal}_EXPORTER");
    let Some(list) = variable(&name).map(|it| it.to_lowercase()) else {
        return option(signal, "ENDPOINT").is_some();
    };
    let list: Vec<_> = list.split(',').map(str::trim).collect();
    let others = list.iter().filter(|it| !["otlp", "none", "prometheus", ""].contains(it));
    mistakes.extend(others.map(|it| format!("{name}: there is no exporter {it}, only otlp")));
    list.contains(&"otlp")
}

fn tls_files(signal: &str) -> Result<TlsFiles> {
    let file = |name| option(signal, name).map(Into::into);
    let files = TlsFiles {
        authority: file("CERTIFICATE"),
        certificate: file("CLIENT_CERTIFICATE"),
        key: file("CLIENT_KEY"),
    };
    files.client_config(NameCheck::Required)?;
    Ok(files)
}

fn endpoint(signal: &str) -> String {
    variable(&format!("OTEL_EXPORTER_OTLP_{signal}_ENDPOINT")).unwrap_or_else(|| {
        let base = option(signal, "ENDPOINT").unwrap_or("http://localhost:4318".into());
        format!("{}/v1/{}", base.trim_end_matches('/'), signal.to_lowercase())
    })
}

fn is_true(value: Option<String>) -> bool {
    value.is_some_and(|it| it.eq_ignore_ascii_case("true"))
}

fn option(signal: &str, name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_{signal}_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

pub(crate) fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

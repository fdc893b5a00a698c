//! OTLP over gRPC, by the exporter's own client.

use std::{fs, sync::LazyLock};

use anyhow::{Context, Result};
use avouch_outbound::TlsFiles;
use opentelemetry_otlp::{
    WithTonicConfig,
    tonic_types::transport::{Certificate, ClientTlsConfig, Identity},
};
use tokio::runtime::{Builder, Runtime};

/// The connections run apart from the daemon's own tasks, and outlast them for the last export.
static RUNTIME: LazyLock<std::io::Result<Runtime>> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).enable_all().build());

pub(crate) struct Grpc(ClientTlsConfig);

impl Grpc {
    /// Runs `build` where the exporter that it makes can start its connection.
    pub(crate) fn build<T>(files: &TlsFiles, build: impl FnOnce(Self) -> Result<T>) -> Result<T> {
        let mut tls = match &files.authority {
            Some(file) => {
                ClientTlsConfig::new().ca_certificate(Certificate::from_pem(fs::read(file)?))
            }
            None => ClientTlsConfig::new().with_native_roots(),
        };
        if let Some([chain, key]) = files.identity_as_pem()? {
            tls = tls.identity(Identity::from_pem(&*chain, &*key));
        }
        let _runtime = RUNTIME.as_ref().ok().context("cannot start a thread")?.enter();
        build(Self(tls))
    }

    /// The exporter reads the endpoint, the headers and the rest from the environment itself.
    pub(crate) fn behind<B: WithTonicConfig>(self, builder: B) -> B {
        builder.with_tls_config(self.0)
    }
}

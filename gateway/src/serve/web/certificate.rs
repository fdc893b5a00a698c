//! The console's TLS certificate: the operator's own, or else one that the gateway signs itself.
//!
//! The fleet's authorities are of no use here, since browsers do not accept Ed25519.

use std::{
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use avouch_outbound::certificates;
use avouch_protocol::{
    Digest, Span, Timestamp,
    files::{self, Access},
    transport::provider,
};
use avouch_store::Transaction;
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;

use crate::{gateway::Gateway, serve::web::console_key::SelfSigned, settings::ConsoleSettings};

const LOOK_EVERY: Duration = Duration::from_secs(10);

/// Browsers accept no longer life. A new one is made a month before the end.
const LIFETIME: Span = Span::days(397);
const KEPT_FOR: Span = Span::days(367);

const KEY_LABEL: &str = "avouch console 1";

#[derive(Clone)]
pub(crate) struct Certificate(Arc<Mutex<Loaded>>);

struct Loaded {
    acceptor: TlsAcceptor,
    fingerprint: Option<Digest>,
}

type Pair = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

impl Certificate {
    pub(crate) async fn load(gateway: &Gateway) -> Result<Self> {
        Ok(Self(Arc::new(Mutex::new(Loaded::new(gateway).await?))))
    }

    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        self.loaded().acceptor.clone()
    }

    pub(crate) fn fingerprint(&self) -> Option<Digest> {
        self.loaded().fingerprint
    }

    /// Takes up renewed files without a restart. Ones that do not load leave the old in force.
    pub(crate) async fn keep_fresh(self, gateway: Arc<Gateway>) {
        let mut was_failing = false;
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let failure = Loaded::new(&gateway).await.map(|new| *self.loaded() = new).err();
            if let (false, Some(error)) =
                (std::mem::replace(&mut was_failing, failure.is_some()), failure)
            {
                tracing::warn!("the console keeps its old certificate: {error:#}");
            }
        }
    }

    fn loaded(&self) -> MutexGuard<'_, Loaded> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Loaded {
    async fn new(gateway: &Gateway) -> Result<Self> {
        let settings = &gateway.settings.console;
        let pair = match given(settings)? {
            Some(pair) => pair,
            None => self_signed(gateway).await?,
        };
        let fingerprint =
            pair.0.first().filter(|_| settings.key.is_none()).map(|der| Digest::of(&[der]));
        Ok(Self { acceptor: acceptor(pair)?, fingerprint })
    }
}

/// Whether the files that the settings name would serve.
pub(crate) fn check_files(settings: &ConsoleSettings) -> Result<()> {
    given(settings)?.map(acceptor).transpose().map(drop)
}

fn given(settings: &ConsoleSettings) -> Result<Option<Pair>> {
    match (&settings.certificate, &settings.key) {
        (Some(certificate), Some(key)) => read(certificate, key).map(Some),
        (None, None) => Ok(None),
        _ => bail!("gateway.toml must give both console.certificate and console.key, or neither"),
    }
}

fn acceptor((chain, key): Pair) -> Result<TlsAcceptor> {
    let builder = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?;
    let config = builder.with_no_client_auth().with_single_cert(chain, key);
    Ok(Arc::new(config.context("console.key does not go with console.certificate")?).into())
}

fn read(certificate: &Path, key: &Path) -> Result<Pair> {
    let pem = files::read(key, Access::Private)?.map(zeroize::Zeroizing::new);
    let pem = pem.with_context(|| format!("{}: no such file", key.display()))?;
    let der = PrivateKeyDer::from_pem_slice(&pem).ok();
    let der = der.with_context(|| format!("{}: holds no PEM private key", key.display()))?;
    Ok((certificates(certificate)?, der))
}

async fn self_signed(gateway: &Gateway) -> Result<Pair> {
    let names: Vec<_> = gateway.member.names().map(ToString::to_string).collect();
    let (store, place, seal) = (&gateway.store, names.join(" "), gateway.store.key(KEY_LABEL));
    let kept = match store.peek(place.clone()).await? {
        Some(kept) => kept,
        None => {
            let (certificate, key) = avouch_pki::self_signed(names, Timestamp::now(), LIFETIME)?;
            let made = SelfSigned { certificate, sealed_key: avouch_pki::seal(&seal, key).into() };
            let keep = move |it: &mut Transaction<'_>| {
                it.put(&place, &made, it.now + KEPT_FOR);
                anyhow::Ok(made)
            };
            store.despite_halt().write(keep).await?
        }
    };
    let key =
        store.unseal(KEY_LABEL, &kept.sealed_key).context("the console's key does not open")?;
    Ok((vec![kept.certificate.to_vec().into()], PrivateKeyDer::Pkcs8(key.to_vec().into())))
}

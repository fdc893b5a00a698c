//! TLS 1.3 with ring: no early data and no resumption, so that every connection shows its
//! certificate afresh.

use std::{io, sync::Arc};

use rustls::{
    CertificateError, CipherSuite, ClientConfig, DigitallySignedStruct, Error, RootCertStore,
    ServerConfig, SignatureScheme,
    client::{
        Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{self, CryptoProvider},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime},
    server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier},
    version::TLS13,
};

use crate::{Bytes, Digest, PublicKey, SigningKey, view::Trust};

/// The name in every gateway's certificate and in no host's. Agents ask for it whatever address
/// they dial, so that a balancer needs no certificate of its own.
pub const GATEWAY_NAME: &str = "gateway.avouch.invalid";

const ALPN: &[u8] = b"avouch/1";

/// How an Ed25519 SubjectPublicKeyInfo begins (RFC 8410, section 4); the key follows.
const ED25519_SPKI: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

/// A certificate chain, leaf first, and the leaf's key.
#[derive(Clone, Copy)]
pub struct Identity<'a> {
    pub chain: &'a [Bytes],
    pub key: &'a SigningKey,
}

/// What a client trusts.
#[derive(Clone, Copy)]
pub enum Anchor<'a> {
    /// These roots, but none of the retired authorities under them.
    Fleet(&'a Trust),
    /// The root with this digest, which the server must send along.
    Pin(Digest),
}

#[derive(Clone)]
pub struct ClientTls(pub(super) Arc<ClientConfig>);

#[derive(Clone)]
pub struct ServerTls(pub(super) Arc<ServerConfig>);

impl ClientTls {
    pub fn new(anchor: Anchor<'_>, identity: Option<Identity<'_>>) -> Result<Self, Error> {
        let verifier = match anchor {
            Anchor::Fleet(trust) => GatewayVerifier {
                roots: Roots::Known(root_store(&trust.roots)?),
                retired: trust.retired.clone(),
                provider: provider(),
            },
            Anchor::Pin(pin) => GatewayVerifier {
                roots: Roots::Pinned(pin),
                retired: Vec::new(),
                provider: provider(),
            },
        };
        // A rustls server takes P-384 whenever it is offered, in whatever order, at the cost of a
        // round trip and most of a handshake's time. X25519 is as strong as our Ed25519 keys.
        let kx_groups = vec![crypto::ring::kx_group::X25519];
        let mut provider = CryptoProvider { kx_groups, ..Arc::unwrap_or_clone(provider()) };
        // So is AES-128, whose SHA-256 most processors have instructions for.
        provider
            .cipher_suites
            .sort_by_key(|it| it.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
        let builder = ClientConfig::builder_with_provider(provider.into())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match identity {
            Some(identity) => builder.with_client_auth_cert(identity.chain(), identity.key())?,
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![ALPN.into()];
        config.resumption = Resumption::disabled();
        Ok(Self(Arc::new(config)))
    }
}

impl ServerTls {
    /// A client may come without a certificate, to enrol. One that it does show must be good.
    pub fn new(identity: Identity<'_>, issuers: &[Bytes]) -> Result<Self, Error> {
        let verifier =
            WebPkiClientVerifier::builder_with_provider(root_store(issuers)?.into(), provider())
                .allow_unauthenticated()
                .build()
                .map_err(|error| Error::General(error.to_string()))?;
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier)
            .with_single_cert(identity.chain(), identity.key())?;
        config.alpn_protocols = vec![ALPN.into()];
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Self(Arc::new(config)))
    }
}

impl Identity<'_> {
    fn chain(&self) -> Vec<CertificateDer<'static>> {
        self.chain.iter().map(|der| der.to_vec().into()).collect()
    }

    fn key(&self) -> PrivateKeyDer<'static> {
        PrivateKeyDer::Pkcs8(self.key.pkcs8().to_vec().into())
    }
}

/// Whether a handshake failed because this side rejected the other's certificate.
pub fn is_certificate_error(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(Error::InvalidCertificate(_)))
}

pub(super) fn leaf_key(chain: &[CertificateDer<'_>]) -> Option<PublicKey> {
    key_of(chain.first()?)
}

fn key_of(certificate: &CertificateDer<'_>) -> Option<PublicKey> {
    let spki = ParsedCertificate::try_from(certificate).ok()?.subject_public_key_info();
    PublicKey::from_slice(spki.strip_prefix(ED25519_SPKI)?)
}

/// ring, the one source of cryptography.
#[expect(deprecated, reason = "rustls prefers a provider with post-quantum key exchange")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

fn root_store(roots: &[Bytes]) -> Result<RootCertStore, Error> {
    let mut store = RootCertStore::empty();
    roots.iter().try_for_each(|root| store.add(CertificateDer::from(&root[..])))?;
    Ok(store)
}

/// rustls's own path validation, with two additions: a root may be given by its digest, and a
/// chain through a retired issuing authority is refused.
#[derive(Debug)]
struct GatewayVerifier {
    roots: Roots,
    retired: Vec<PublicKey>,
    provider: Arc<CryptoProvider>,
}

#[derive(Debug)]
enum Roots {
    Known(RootCertStore),
    Pinned(Digest),
}

impl ServerCertVerifier for GatewayVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        // A certificate whose key cannot be read might be a retired one.
        if others.iter().any(|der| key_of(der).is_none_or(|key| self.retired.contains(&key))) {
            return Err(CertificateError::Revoked.into());
        }
        let roots = match &self.roots {
            Roots::Known(roots) => roots.clone(),
            Roots::Pinned(pin) => {
                let root = others.iter().find(|der| Digest::of(&[der]) == *pin);
                root_store(&[root.ok_or(CertificateError::UnknownIssuer)?.to_vec().into()])?
            }
        };
        let leaf = ParsedCertificate::try_from(leaf)?;
        let algorithms = self.provider.signature_verification_algorithms.all;
        rustls::client::verify_server_cert_signed_by_trust_anchor(
            &leaf, &roots, others, now, algorithms,
        )?;
        rustls::client::verify_server_name(&leaf, name)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _message: &[u8],
        _leaf: &CertificateDer<'_>,
        _signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        crypto::verify_tls13_signature(message, leaf, signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_agent_offers_the_quick_key_exchange_alone() {
        let tls = ClientTls::new(Anchor::Pin(Digest::random()), None).unwrap();
        let offered = tls.0.crypto_provider().kx_groups.iter().map(|group| group.name());
        assert_eq!(Vec::from_iter(offered), [rustls::NamedGroup::X25519]);
    }
}

//! Checks a server's certificate as rustls does, with two things that a site's own file of authorities
//! allows: the server's very certificate may be in it, and the name may be waived.

use avouch_protocol::transport::provider;
use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use x509_cert::{
    Certificate,
    der::{Decode, Encode},
};

/// Whether a server's certificate must hold the name by which we reach it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NameCheck {
    Required,
    /// Holds only with an `authority` file: the system's authorities certify anyone.
    Waived,
}

#[derive(Debug)]
pub(crate) struct SiteVerifier {
    roots: RootCertStore,
    /// A server that shows one of these, and has its key, is the one meant. Empty under the system's.
    pinned: Vec<CertificateDer<'static>>,
    name_check: NameCheck,
    algorithms: WebPkiSupportedAlgorithms,
}

impl SiteVerifier {
    /// `private` is absent if these are the system's authorities.
    pub(crate) fn new(trusted: Vec<CertificateDer<'static>>, private: Option<NameCheck>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.clone());
        Self {
            roots,
            pinned: if private.is_some() { trusted } else { Vec::new() },
            name_check: private.unwrap_or(NameCheck::Required),
            algorithms: provider().signature_verification_algorithms,
        }
    }
}

impl ServerCertVerifier for SiteVerifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !self.pinned.contains(der) {
            let leaf = ParsedCertificate::try_from(der)?;
            let algorithms = self.algorithms.all;
            verify_server_cert_signed_by_trust_anchor(
                &leaf,
                &self.roots,
                intermediates,
                now,
                algorithms,
            )?;
            if self.name_check == NameCheck::Required {
                verify_server_name(&leaf, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, der, signed, &self.algorithms)
    }

    /// rustls reads no certificate of version 1, which PostgreSQL's manual makes. So it is given the key.
    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if !self.pinned.contains(der) {
            return crypto::verify_tls13_signature(message, der, signed, &self.algorithms);
        }
        let key = Certificate::from_der(der)
            .and_then(|leaf| leaf.tbs_certificate.subject_public_key_info.to_der())
            .map_err(|_| CertificateError::BadEncoding)?;
        crypto::verify_tls13_signature_with_raw_key(message, &key.into(), signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

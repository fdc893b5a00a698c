//! X.509 certificates for mutual TLS.

use avouch_protocol::{Bytes, Id, PublicKey, SigningKey, Span, Timestamp};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyUsagePurpose, SignatureAlgorithm,
};

use zeroize::Zeroizing;

use crate::Error;

/// Certificates start this early, so that a host whose clock is behind can connect and be told.
pub(crate) const BACKDATE: Span = Span::days(1);

pub(crate) enum Role {
    Root,
    Issuing,
    Gateway(Vec<String>),
    Host(Vec<String>),
}

/// Certifies `subject` in `role`, from `now` until `expires`.
pub(crate) fn certify(
    subject: &PublicKey,
    role: Role,
    issuer: &SigningKey,
    now: Timestamp,
    expires: Timestamp,
) -> Result<Bytes, Error> {
    let mut params = match role {
        Role::Root => authority(BasicConstraints::Unconstrained),
        Role::Issuing => authority(BasicConstraints::Constrained(0)),
        Role::Gateway(names) => leaf(names, ExtendedKeyUsagePurpose::ServerAuth)?,
        // For client authentication only, so that no host can pose as a gateway.
        Role::Host(names) => leaf(names, ExtendedKeyUsagePurpose::ClientAuth)?,
    };
    params.distinguished_name = name_of(subject);
    params.serial_number = Some(Id::random().0.to_vec().into());
    params.not_before = calendar(now - BACKDATE);
    params.not_after = calendar(expires);
    let mut signer = authority(BasicConstraints::Unconstrained);
    signer.distinguished_name = name_of(&issuer.public());
    let signer = Issuer::new(signer, Signer(Subject(issuer.public()), issuer));
    Ok(params.signed_by(&Subject(*subject), &signer)?.der().to_vec().into())
}

/// A certificate that a browser can read, and its P-256 key in PKCS #8.
pub fn self_signed(
    names: Vec<String>,
    now: Timestamp,
    lifetime: Span,
) -> Result<(Bytes, Zeroizing<Vec<u8>>), Error> {
    let (key, mut params) =
        (rcgen::KeyPair::generate()?, leaf(names, ExtendedKeyUsagePurpose::ServerAuth)?);
    params.distinguished_name.push(DnType::CommonName, "Avouch console");
    params.serial_number = Some(Id::random().0.to_vec().into());
    (params.not_before, params.not_after) = (calendar(now - BACKDATE), calendar(now + lifetime));
    Ok((params.self_signed(&key)?.der().to_vec().into(), key.serialize_der().into()))
}

fn authority(constraints: BasicConstraints) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(constraints);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

fn leaf(names: Vec<String>, usage: ExtendedKeyUsagePurpose) -> Result<CertificateParams, Error> {
    let mut params = CertificateParams::new(names)?;
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![usage];
    Ok(params)
}

/// A name follows from its key, so that signing needs no parsing of the signer's certificate.
fn name_of(key: &PublicKey) -> DistinguishedName {
    let mut name = DistinguishedName::new();
    name.push(DnType::CommonName, format!("Avouch {key:.32}"));
    name
}

fn calendar(time: Timestamp) -> time::OffsetDateTime {
    time::OffsetDateTime::UNIX_EPOCH + std::time::Duration::from_secs(time.seconds())
}

struct Subject(PublicKey);

struct Signer<'a>(Subject, &'a SigningKey);

impl rcgen::PublicKeyData for Subject {
    fn der_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &rcgen::PKCS_ED25519
    }
}

impl rcgen::PublicKeyData for Signer<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.0.der_bytes()
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.0.algorithm()
    }
}

impl rcgen::SigningKey for Signer<'_> {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        Ok(self.1.sign_foreign(message).0.to_vec())
    }
}

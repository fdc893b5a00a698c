//! OpenSSH certificates: tickets, and those for emergencies.

use avouch_protocol::{
    AccountName, Id, PublicKey, Span, Timestamp,
    ssh::{self, AuthorityKey, TICKET_EXTENSION},
};
use ssh_key::{
    Algorithm, Certificate,
    certificate::{Builder, CertType},
    public::{Ed25519PublicKey, KeyData},
};

use crate::{Error, ssh_authority::SshAuthority};

/// sshd checks a ticket's dates by its own clock, so they allow for one that is off. The 60 s
/// that count are checked by the gateway.
const TICKET_SLACK: Span = Span::minutes(7);

/// A ticket permits what a plain key permits; `sshd_config` still has the last word.
const PERMITS: [&str; 5] = [
    "permit-X11-forwarding",
    "permit-agent-forwarding",
    "permit-port-forwarding",
    "permit-pty",
    "permit-user-rc",
];

/// `ssh-ed25519 AAAA…`, as `known_hosts` holds it.
pub fn public_key_line(key: &PublicKey) -> String {
    let line = ssh_key::PublicKey::from(key_data(key)).to_openssh();
    line.expect("every Ed25519 key has a text form")
}

/// The key in such a line, if it is an Ed25519 one.
pub fn parse_public_key(line: &str) -> Option<PublicKey> {
    ed25519(ssh_key::PublicKey::from_openssh(line.trim()).ok()?.key_data())
}

pub(crate) fn certify_ticket(
    authority: &SshAuthority,
    key: &PublicKey,
    event: u64,
    principals: impl Iterator<Item = String>,
    (now, until): (Timestamp, Timestamp),
) -> Result<Certificate, Error> {
    let mut builder = builder(key, now - TICKET_SLACK, until + TICKET_SLACK)?;
    builder.key_id(format!("avouch event {event}"))?.serial(event)?;
    for principal in principals {
        builder.valid_principal(principal)?;
    }
    for extension in PERMITS.into_iter().chain([TICKET_EXTENSION]) {
        builder.extension(extension, "")?;
    }
    Ok(builder.sign(authority)?)
}

pub struct EmergencyCertificate {
    /// As a `-cert.pub` file holds it.
    pub line: String,
    /// It was made for this certificate, and its private half is forgotten. So the certificate
    /// outlasts a rotation, and is revoked by no longer being trusted.
    pub authority: AuthorityKey,
}

/// `key` is one line of a `.pub` file, of any kind that OpenSSH can certify.
pub fn certify_emergency(
    key: &str,
    (serial, account): (u64, &AccountName),
    (now, expires): (Timestamp, Timestamp),
) -> Result<EmergencyCertificate, Error> {
    let key = ssh_key::PublicKey::from_openssh(key).map_err(|_| Error::NotAPublicKey)?;
    let kind = key.algorithm();
    if matches!(kind, Algorithm::Other(_) | Algorithm::Dsa) || key.key_data().is_certificate() {
        return Err(Error::NotAPublicKey);
    }
    // A host that has been cut off may have a clock that is far behind.
    let (authority, from) = (SshAuthority::generate(), now - Span::days(1));
    let mut builder =
        Builder::new(Id::random().0, key.key_data().clone(), from.seconds(), expires.seconds())?;
    builder
        .cert_type(CertType::User)?
        .serial(serial)?
        .key_id(format!("avouch emergency {serial}"))?;
    builder.valid_principal(ssh::emergency_principal(account))?;
    for extension in PERMITS.into_iter().chain([ssh::EMERGENCY_EXTENSION]) {
        builder.extension(extension, "")?;
    }
    let line = builder.sign(&authority)?.to_openssh()?;
    Ok(EmergencyCertificate { line, authority: authority.public() })
}

/// A certificate for [`ssh::trial_key`], and its authority, which is made for it and then forgotten.
pub fn trial_ticket() -> Result<(String, AuthorityKey), Error> {
    let (authority, until) = (SshAuthority::generate(), Timestamp::now() + Span::days(36_500));
    let mut builder = builder(&ssh::trial_key(), Timestamp::default(), until)?;
    builder.key_id("avouch trial")?.valid_principal(ssh::TRIAL_PRINCIPAL)?;
    builder.extension(TICKET_EXTENSION, "")?;
    Ok((builder.sign(&authority)?.to_openssh()?, authority.public()))
}

fn builder(key: &PublicKey, from: Timestamp, to: Timestamp) -> Result<Builder, Error> {
    let mut builder = Builder::new(Id::random().0, key_data(key), from.seconds(), to.seconds())?;
    builder.cert_type(CertType::User)?;
    Ok(builder)
}

fn key_data(key: &PublicKey) -> KeyData {
    KeyData::Ed25519(Ed25519PublicKey(*key.as_bytes()))
}

fn ed25519(key: &KeyData) -> Option<PublicKey> {
    PublicKey::from_slice(key.ed25519()?.as_ref())
}

#[cfg(test)]
mod tests {
    use avouch_protocol::SigningKey;

    use super::*;

    #[test]
    fn a_ticket_without_accounts_is_never_signed() {
        // OpenSSH reads an empty list of principals as "anyone".
        let (authority, key) = (SshAuthority::generate(), SigningKey::generate().public());
        assert!(
            certify_ticket(
                &authority,
                &key,
                1,
                [].into_iter(),
                (Timestamp::now(), Timestamp::now())
            )
            .is_err()
        );
    }
}

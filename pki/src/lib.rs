//! The fleet's authorities, the certificates that they sign, and invitations to join.

mod delivery;
mod host_key;
mod keyring;
mod openssh;
mod seal;
mod secrets;
mod ssh_authority;
mod token;
mod x509;

pub use delivery::{Delivery, ReceivingKey};
pub use host_key::HostKey;
pub use keyring::{HostRequest, Keyring, Stage};
pub use openssh::{
    EmergencyCertificate, certify_emergency, parse_public_key, public_key_line, trial_ticket,
};
pub use seal::{seal, unseal};
pub use secrets::FleetSecrets;
pub use ssh_authority::authority_line;
pub use token::Token;
pub use x509::self_signed;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("could not make an X.509 certificate: {0}")]
    X509(#[from] rcgen::Error),
    #[error("could not make an OpenSSH certificate: {0}")]
    OpenSsh(ssh_key::Error),
    #[error("expected one OpenSSH public key, as in id_ed25519.pub")]
    NotAPublicKey,
    #[error("master.key does not open this fleet's keys; copy it from a gateway that runs")]
    WrongMasterKey,
    #[error("the root key is kept offline; give its file with --root-key")]
    RootKeyOffline,
    #[error("that is not the key of this fleet's current root")]
    WrongRootKey,
    #[error("a rotation is under way; see `avouch pki status`")]
    Rotating,
}

impl From<ssh_key::Error> for Error {
    fn from(error: ssh_key::Error) -> Self {
        Self::OpenSsh(error)
    }
}

//! An agent's signed statement: this account on my host asks for that host and service.

use serde::{Deserialize, Serialize};

use crate::{
    Account, AccountName, Bytes, Fixed, HostName, Id, PublicKey, Purpose, Refusal, ServiceName,
    Signature, SigningKey, Timestamp, frame,
};

/// Keying material exported from one TLS connection (RFC 8446, section 7.5).
pub type Binding = Fixed<32>;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Assertion {
    pub binding: Binding,
    /// Greater than that of every earlier assertion on the connection.
    pub sequence: u64,
    pub origin: HostName,
    pub ask: Ask,
    /// By the origin's own clock, for a guard.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<Timestamp>,
}

/// Who asks, and for what.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Ask {
    pub caller: Account,
    /// The UID that the caller logged in under, where the kernel has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub login_uid: Option<u32>,
    pub target: HostName,
    pub service: ServiceName,
    /// The one account wanted. Without it, the ticket covers all that are allowed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub account: Option<AccountName>,
    /// Present when the ticket is to be an OpenSSH certificate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ssh: Option<SshAsk>,
    /// The event of the forwarded login that the caller runs in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub via: Option<u64>,
    /// Tells that login, forwarded or not, from every other on the host.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub login: Option<Id>,
    /// The caller is part of a system service, and no one has logged in.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_service: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SshAsk {
    /// The fresh key to certify.
    pub key: PublicKey,
    /// The ID in the host certificate that ssh was shown.
    pub host: Id,
}

impl Ask {
    pub fn is_switched(&self) -> bool {
        self.login_uid.is_some_and(|uid| uid != self.caller.uid)
    }
}

/// An assertion as sent and as audited: the signature covers exactly these bytes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SignedAssertion {
    pub bytes: Bytes,
    pub signature: Signature,
}

impl Assertion {
    pub fn sign(&self, key: &SigningKey) -> SignedAssertion {
        let bytes = frame::encode(self);
        SignedAssertion { signature: key.sign(Purpose::Assertion, &bytes), bytes: bytes.into() }
    }
}

impl SignedAssertion {
    /// The audit keeps every assertion, so none may be large.
    const MAX_SIZE: usize = 2048;

    /// What the holder of `key` said. This alone does not show that it is fresh.
    pub fn open(&self, key: &PublicKey) -> Result<Assertion, Refusal> {
        if self.bytes.len() > Self::MAX_SIZE {
            return Err(Refusal::TooLarge);
        }
        if !key.verifies(Purpose::Assertion, &self.bytes, &self.signature) {
            return Err(Refusal::BadSignature);
        }
        frame::decode(&self.bytes)
    }
}

/// An assertion that its host signed, for this connection, and had not sent before.
/// Only [`Verifier::verify`] makes one.
#[derive(Debug)]
pub struct VerifiedAssertion {
    ask: Ask,
    signed: SignedAssertion,
}

impl VerifiedAssertion {
    pub fn ask(&self) -> &Ask {
        &self.ask
    }

    pub fn signed(&self) -> &SignedAssertion {
        &self.signed
    }
}

/// Checks the assertions of one connection, in the order in which they arrive.
pub struct Verifier {
    host: HostName,
    key: PublicKey,
    binding: Binding,
    last_sequence: u64,
}

impl Verifier {
    /// `host` and `key` come from the connection's client certificate.
    pub fn new(host: HostName, key: PublicKey, binding: Binding) -> Self {
        Self { host, key, binding, last_sequence: 0 }
    }

    pub fn verify(&mut self, signed: SignedAssertion) -> Result<VerifiedAssertion, Refusal> {
        let assertion = signed.open(&self.key)?;
        if assertion.binding != self.binding || assertion.sequence <= self.last_sequence {
            return Err(Refusal::Replay);
        }
        self.last_sequence = assertion.sequence;
        if assertion.origin != self.host {
            return Err(Refusal::WrongOrigin);
        }
        Ok(VerifiedAssertion { ask: assertion.ask, signed })
    }
}

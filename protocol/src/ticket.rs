//! How a ticket is presented, and the name under which the gateway keeps it.

use std::{fmt, str::FromStr};

use data_encoding::BASE64URL_NOPAD;
use serde::{Deserialize, Serialize};

use crate::{Digest, Invalid, PublicKey, Secret};

const PREFIX: &str = "avt1.";

/// A digest of what the holder presents, so that a copy of the store holds no usable ticket.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct TicketId(Digest);

impl TicketId {
    /// The ticket that is an OpenSSH certificate for `key`.
    pub fn of_ssh_key(key: &PublicKey) -> Self {
        Self(Digest::of(&[b"avouch ssh ticket 1\0", key.as_bytes()]))
    }
}

impl fmt::Display for TicketId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A ticket as one line of text. Whoever holds it can present it, so it has no `Display`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PrintedTicket(Secret);

impl PrintedTicket {
    pub fn random() -> Self {
        Self(Secret::random())
    }

    pub fn id(&self) -> TicketId {
        TicketId(Digest::of(&[b"avouch printed ticket 1\0", self.0.expose()]))
    }

    pub fn expose(&self) -> String {
        format!("{PREFIX}{}", BASE64URL_NOPAD.encode(self.0.expose()))
    }
}

impl FromStr for PrintedTicket {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let encoded = text.trim().strip_prefix(PREFIX);
        let bytes = encoded.and_then(|text| BASE64URL_NOPAD.decode(text.as_bytes()).ok());
        let secret = bytes.as_deref().and_then(Secret::from_slice);
        secret
            .map(Self)
            .ok_or(Invalid("not a ticket: expected the line that `avouch ticket` prints"))
    }
}

//! Passwords and one-time codes that the gateway checks itself: the steps, and their verdicts.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use zeroize::Zeroizing;

use crate::{Id, Refusal};

/// Something typed or shown in confidence. It never prints, and is wiped when dropped.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Password(Zeroizing<Vec<u8>>);

/// The first three are guesses, and need a turn.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "snake_case")]
pub enum Step {
    /// `code` is the second factor that a compromised password needs.
    Password { password: Password, code: Option<Password>, for_change: bool },
    /// Shows that the person is present in this login.
    Confirm { code: Password },
    /// `proof` is an officer's token, the current code, or the first code of the new secret.
    Enrol { proof: Password },
    /// Has the account's owner a password at the gateway?
    Inquire,
    /// Asks for a generated password.
    Offer { permit: Id },
    /// Ends a change. Without a password, the person has not gone through with it.
    Change { permit: Id, password: Option<Password> },
    #[serde(other)]
    Unknown,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(tag = "verdict", rename_all = "snake_case")]
pub enum Verdict {
    /// With a permit, the password may be changed, and at a login it must be.
    Right {
        permit: Option<Id>,
        notice: Option<String>,
    },
    Wrong,
    /// It is compromised; send it again with a code.
    NeedsCode,
    /// The host is to go on with its own check.
    NotOurs,
    /// A password that has yet to be claimed has no old one to give.
    Ours {
        needs_old: bool,
    },
    Offer(Offer),
    /// The chosen password will not do. The permit still holds.
    Unfit {
        reasons: Vec<String>,
    },
    /// An `otpauth:` URI for an authenticator app.
    NewSecret {
        uri: Password,
    },
    Done,
    #[serde(other)]
    Unknown,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Offer {
    pub password: Password,
    /// What a password of the person's own must be like, if the site allows one.
    pub or_chosen: Option<String>,
    /// The site's rules, if the person has yet to accept them.
    pub rules: Option<String>,
    /// The highest classification that the password protects.
    pub label: Option<String>,
}

/// What an agent knows of the login that a caller runs in.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Within {
    /// Tells it from every other login on the host.
    pub login: Option<Id>,
    /// Its event, if it was forwarded.
    pub via: Option<u64>,
}

impl Step {
    pub fn is_guess(&self) -> bool {
        matches!(self, Self::Password { .. } | Self::Confirm { .. } | Self::Enrol { .. })
    }
}

impl Password {
    const LONGEST: usize = 4096;

    pub fn new(bytes: impl Into<Vec<u8>>) -> Result<Self, Refusal> {
        let bytes = Zeroizing::new(bytes.into());
        if bytes.len() <= Self::LONGEST { Ok(Self(bytes)) } else { Err(Refusal::TooLarge) }
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    /// Bytes that are not UTF-8 are replaced.
    pub fn text(&self) -> Zeroizing<String> {
        String::from_utf8_lossy(&self.0).into_owned().into()
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

impl Serialize for Password {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Password {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        // Borrowed from the frame, so that no copy is left unwiped.
        Self::new(<&[u8]>::deserialize(from)?).map_err(de::Error::custom)
    }
}

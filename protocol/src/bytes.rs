//! Binary values: byte strings in CBOR, text in JSON.

use std::{fmt, ops::Deref, str::FromStr, sync::Arc};

use data_encoding::{BASE64, Encoding, HEXLOWER};
use ring::{digest, rand::SecureRandom};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::Invalid;

/// Bytes of any length, cheap to clone. Base64 as text.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Bytes(Arc<[u8]>);

/// Exactly `N` bytes. Lower-case hex as text.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fixed<const N: usize>(pub [u8; N]);

/// A random identifier.
pub type Id = Fixed<16>;

/// A SHA-256 digest.
pub type Digest = Fixed<32>;

impl<const N: usize> Fixed<N> {
    pub fn random() -> Self {
        let mut bytes = [0; N];
        let filled = ring::rand::SystemRandom::new().fill(&mut bytes);
        filled.expect("getrandom(2) does not fail once the kernel is seeded");
        Self(bytes)
    }

    pub fn from_slice(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }
}

impl Digest {
    /// The digest of `parts`, joined. Callers keep the joining unambiguous.
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut context = digest::Context::new(&digest::SHA256);
        parts.iter().for_each(|part| context.update(part));
        Self::from_slice(context.finish().as_ref()).expect("SHA-256 gives 32 bytes")
    }
}

impl<const N: usize> fmt::Display for Fixed<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&HEXLOWER.encode(&self.0))
    }
}

impl<const N: usize> fmt::Debug for Fixed<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl<const N: usize> FromStr for Fixed<N> {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let bytes = HEXLOWER.decode(text.as_bytes()).ok();
        bytes.as_deref().and_then(Self::from_slice).ok_or(Invalid("not hex of the right length"))
    }
}

impl<T: Into<Arc<[u8]>>> From<T> for Bytes {
    fn from(bytes: T) -> Self {
        Self(bytes.into())
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

fn serialize<S: Serializer>(bytes: &[u8], text: &Encoding, to: S) -> Result<S::Ok, S::Error> {
    match to.is_human_readable() {
        true => to.serialize_str(&text.encode(bytes)),
        false => to.serialize_bytes(bytes),
    }
}

/// Takes either form: serde forgets which format it reads inside a tagged enum.
struct BytesOrText(Encoding);

impl de::Visitor<'_> for BytesOrText {
    type Value = Vec<u8>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a byte string")
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Vec<u8>, E> {
        Ok(bytes.to_vec())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<u8>, E> {
        self.0.decode(text.as_bytes()).map_err(E::custom)
    }
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        serialize(self, &BASE64, to)
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(BytesOrText(BASE64)).map(Self::from)
    }
}

impl<const N: usize> Serialize for Fixed<N> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        serialize(&self.0, &HEXLOWER, to)
    }
}

impl<'de, const N: usize> Deserialize<'de> for Fixed<N> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let bytes = from.deserialize_any(BytesOrText(HEXLOWER))?;
        Self::from_slice(&bytes).ok_or_else(|| de::Error::custom(format!("expected {N} bytes")))
    }
}

//! The keys that seal rows, marks and the head.

use avouch_pki::Keyring;
use avouch_protocol::{Bytes, Digest, Secret, frame};
use ring::hmac;
use serde::{Serialize, de::DeserializeOwned};
use subtle::ConstantTimeEq;

use crate::error::StoreError;

pub(crate) struct Keys {
    /// The one that opened the keyring.
    pub(crate) master: Secret,
    /// The newest of the fleet's secrets, and its number.
    pub(crate) secret: Secret,
    pub(crate) number: usize,
    for_rows: Vec<(usize, hmac::Key)>,
}

impl Keys {
    pub(crate) fn new(keyring: &Keyring, master: Secret) -> Result<Self, StoreError> {
        let newest = keyring.secrets.trusted().next();
        let (number, secret) = newest.ok_or(StoreError::damaged("its keyring is of format 1"))?;
        let for_rows = keyring.secrets.trusted().map(|(number, secret)| {
            (number, hmac::Key::new(hmac::HMAC_SHA256, secret.derive("avouch row 1").expose()))
        });
        Ok(Self { master, secret: secret.clone(), number, for_rows: for_rows.collect() })
    }

    /// Absent if the secret of that number is not trusted.
    pub(crate) fn mac(&self, number: usize, parts: &[&[u8]]) -> Option<Digest> {
        let (_, key) = self.for_rows.iter().find(|(known, _)| *known == number)?;
        let mut context = hmac::Context::with_key(key);
        for part in parts {
            context.update(&(part.len() as u64).to_be_bytes());
            context.update(part);
        }
        Digest::from_slice(context.sign().as_ref())
    }

    pub(crate) fn seal(&self, label: &str, value: &impl Serialize) -> Bytes {
        avouch_pki::seal(&self.secret.derive(label), frame::encode(value).into()).into()
    }

    pub(crate) fn unseal<T: DeserializeOwned>(&self, label: &str, sealed: &[u8]) -> Option<T> {
        frame::decode(&avouch_pki::unseal(&self.secret.derive(label), sealed)?).ok()
    }

    /// [`Self::seal`], as text.
    pub(crate) fn encrypt(&self, label: &str, value: &impl Serialize) -> String {
        serde_json::json!(self.seal(label, value)).to_string()
    }

    pub(crate) fn decrypt<T: DeserializeOwned>(&self, label: &str, text: &str) -> Option<T> {
        self.unseal(label, &serde_json::from_str::<Bytes>(text).ok()?)
    }
}

/// Takes the same time wherever they differ.
pub(crate) fn are_equal<const N: usize>(one: &[u8; N], other: &[u8; N]) -> bool {
    one.ct_eq(other).into()
}

/// Opens the keyring with whichever of the keys it is sealed under.
pub(crate) fn unseal(sealed: &[u8], masters: &[Secret]) -> Result<(Keyring, Secret), StoreError> {
    let open = |master: &Secret| Some((Keyring::unseal(sealed, master).ok()?, master.clone()));
    Ok(masters.iter().find_map(open).ok_or(avouch_pki::Error::WrongMasterKey)?)
}

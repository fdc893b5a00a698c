//! The keys that sign OpenSSH certificates: ECDSA on P-256, by ring.
//!
//! ssh and sshd verify a certificate each time that they parse it, which is many times a login.
//! They do Ed25519 in portable C of their own, and P-256 several times faster through OpenSSL.

use avouch_protocol::{Bytes, Fixed, ssh::AuthorityKey};
use ring::{
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair},
};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use ssh_key::{
    Algorithm, EcdsaCurve, Signature,
    encoding::{Encode, Mpint},
    public::{EcdsaPublicKey, KeyData},
};
use zeroize::Zeroizing;

const ALGORITHM: Algorithm = Algorithm::Ecdsa { curve: EcdsaCurve::NistP256 };

/// The length of each of a signature's two numbers.
const SCALAR: usize = 32;

/// It serialises as PKCS #8, for the sealed keyring only.
pub(crate) struct SshAuthority {
    pair: EcdsaKeyPair,
    pkcs8: Zeroizing<Vec<u8>>,
}

impl SshAuthority {
    pub(crate) fn generate() -> Self {
        let document =
            EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &SystemRandom::new());
        let key = document.ok().and_then(|document| Self::from_pkcs8(document.as_ref()));
        key.expect("getrandom(2) does not fail once the kernel is seeded")
    }

    fn from_pkcs8(pkcs8: &[u8]) -> Option<Self> {
        let pair =
            EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, pkcs8, &SystemRandom::new());
        Some(Self { pair: pair.ok()?, pkcs8: pkcs8.to_vec().into() })
    }

    pub(crate) fn public(&self) -> AuthorityKey {
        let point = Fixed::from_slice(self.pair.public_key().as_ref());
        AuthorityKey(point.expect("ring gives a point uncompressed"))
    }
}

/// `ecdsa-sha2-nistp256 AAAA…`, as `known_hosts` and `TrustedUserCAKeys` hold it, if it is a key.
pub fn authority_line(key: &AuthorityKey) -> Option<String> {
    ssh_key::PublicKey::from(key_data(key)?).to_openssh().ok()
}

fn key_data(key: &AuthorityKey) -> Option<KeyData> {
    let point = EcdsaPublicKey::from_sec1_bytes(&key.0.0).ok()?;
    (point.algorithm() == ALGORITHM).then_some(KeyData::Ecdsa(point))
}

/// SSH writes the two numbers without leading zeros (RFC 5656, section 3.1.2), and ring with them.
fn ssh_form(fixed: &[u8]) -> ssh_key::Result<Signature> {
    let mut numbers = Vec::new();
    for number in fixed.chunks(SCALAR) {
        Mpint::from_bytes(number)?.encode(&mut numbers)?;
    }
    Signature::new(ALGORITHM, numbers)
}

impl signature::Signer<Signature> for SshAuthority {
    fn try_sign(&self, message: &[u8]) -> Result<Signature, signature::Error> {
        let fixed = self.pair.sign(&SystemRandom::new(), message).ok();
        fixed.and_then(|fixed| ssh_form(fixed.as_ref()).ok()).ok_or_else(signature::Error::new)
    }
}

impl From<&SshAuthority> for KeyData {
    fn from(authority: &SshAuthority) -> Self {
        key_data(&authority.public()).expect("ring gives a point uncompressed")
    }
}

impl Serialize for SshAuthority {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        Bytes::from(&self.pkcs8[..]).serialize(to)
    }
}

impl<'de> Deserialize<'de> for SshAuthority {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let key = Self::from_pkcs8(&Bytes::deserialize(from)?);
        key.ok_or_else(|| de::Error::custom("not a P-256 key in PKCS #8"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_with_leading_zeros_or_a_high_bit_keep_their_value() {
        for (start, length) in [([0, 0, 1], 30), ([0, 0x80, 1], 32), ([0xff, 0, 1], 33)] {
            let mut fixed = [7; 2 * SCALAR];
            fixed[..3].copy_from_slice(&start);
            let signature = ssh_form(&fixed).unwrap();
            assert_eq!(signature.as_bytes()[..4], [0, 0, 0, length]);
            assert_eq!(signature.as_bytes()[4 + usize::from(length) - 1], 7);
        }
    }

    #[test]
    fn only_a_point_makes_a_line() {
        let line = authority_line(&SshAuthority::generate().public()).unwrap();
        assert!(line.starts_with("ecdsa-sha2-nistp256 AAAA"));
        assert_eq!(ALGORITHM.to_string(), avouch_protocol::ssh::AUTHORITY_ALGORITHM);
        assert_eq!(authority_line(&AuthorityKey(Fixed([2; 65]))), None);
    }
}

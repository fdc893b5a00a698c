//! Making, judging, protecting and deriving passwords. Nothing here touches a file or a socket.

pub mod derive;
mod generate;
mod length;
mod life;
mod protect;
mod quality;
pub mod totp;

use avouch_protocol::secrets::Password;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

pub use self::{
    generate::Style,
    length::{Exposure, guesses_a_minute},
    life::{Life, Lifetimes, State},
    protect::{BadCosts, Function, Owner, Scheme, Stored},
    quality::{Judgement, Language, Policy, Profile},
};

/// One password is typed as different code points on different systems (NIST SP 800-63B).
fn normalised(password: &Password) -> Zeroizing<Vec<u8>> {
    Zeroizing::new(match str::from_utf8(password.expose()) {
        Ok(text) => text.nfc().collect::<String>().into(),
        Err(_) => password.expose().into(),
    })
}

/// Joins fields so that they parse only one way: each follows its length, as 8 bytes.
fn joined(fields: &[&[u8]]) -> Zeroizing<Vec<u8>> {
    let mut all = Zeroizing::new(Vec::with_capacity(fields.iter().map(|it| it.len() + 8).sum()));
    for field in fields {
        all.extend((field.len() as u64).to_be_bytes());
        all.extend(*field);
    }
    all
}

#[cfg(test)]
fn password(text: &str) -> Password {
    Password::new(text).unwrap()
}

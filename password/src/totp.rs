//! One-time codes (RFC 6238): six digits, 30 seconds and HMAC-SHA-1, which is what every app takes.

use avouch_protocol::{Timestamp, secrets::Password};
use ring::hmac;

const STEP_SECONDS: u64 = 30;

/// The step of `typed`, if it is a code for now or for the step on either side, and later than the
/// step of the last code used.
pub fn step_of(secret: &[u8], typed: &Password, now: Timestamp, last_used: u64) -> Option<u64> {
    let digits = typed.text().replace(' ', "");
    let is_code = digits.len() == 6 && digits.bytes().all(|byte| byte.is_ascii_digit());
    let typed: u32 = digits.parse().ok().filter(|_| is_code)?;
    let current = now.seconds() / STEP_SECONDS;
    (current.saturating_sub(1)..=current + 1)
        .filter(|step| code(secret, *step) == typed && *step > last_used)
        .max()
}

/// What an app reads from a QR code.
pub fn uri(secret: &[u8], person: &str) -> String {
    let name = percent_encoding::utf8_percent_encode(person, percent_encoding::NON_ALPHANUMERIC);
    format!(
        "otpauth://totp/Avouch:{name}?secret={}&issuer=Avouch",
        data_encoding::BASE32_NOPAD.encode(secret)
    )
}

/// RFC 4226, section 5.3.
pub fn code(secret: &[u8], step: u64) -> u32 {
    let tag = hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret),
        &step.to_be_bytes(),
    );
    let (tag, at) = (tag.as_ref(), usize::from(tag.as_ref()[19] & 0xf));
    (u32::from_be_bytes([tag[at], tag[at + 1], tag[at + 2], tag[at + 3]]) & 0x7fff_ffff) % 1_000_000
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::password;

    const SECRET: &[u8] = b"12345678901234567890";

    #[test]
    fn codes_are_the_last_six_digits_of_the_vectors_of_rfc_6238() {
        for (seconds, digits) in [
            (59, 94_287_082),
            (1_111_111_109, 7_081_804),
            (1_234_567_890, 89_005_924),
            (20_000_000_000, 65_353_130),
        ] {
            assert_eq!(code(SECRET, seconds / 30), digits % 1_000_000);
        }
    }

    #[test]
    fn a_code_holds_for_one_step_either_way_and_only_once() {
        let step = |text, seconds: i64, used| {
            step_of(SECRET, &password(text), Timestamp::from_millis(seconds * 1000), used)
        };
        assert_eq!(
            [0, 89, 90].map(|seconds| step("287 082", seconds, 0)),
            [Some(1), Some(1), None]
        );
        assert_eq!((step("287082", 59, 1), step("81804", 1_111_111_109, 0)), (None, None));
    }
}

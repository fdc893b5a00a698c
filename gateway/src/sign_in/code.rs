//! The codes by which a browser's sign-in reaches a laptop.

use avouch_protocol::Digest;

use crate::gateway::Gateway;

/// No two of these look alike.
const LETTERS: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";

/// Fifty bits, and two letters more by which a slip shows.
const LENGTH: usize = 10;
const CHECK: usize = 2;

/// What a laptop shows. It is keyed, so a challenge that fits a code can be sought only by asking us.
pub(crate) fn to_type(gateway: &Gateway, challenge: &Digest) -> String {
    let code = letters(&gateway.store.key("avouch typed code 1").digest(&challenge.0), LENGTH);
    let whole = format!("{code}{}", letters(&Digest::of(&[code.as_bytes()]), CHECK));
    [&whole[..4], &whole[4..8], &whole[8..]].join("-")
}

/// In our own spelling, unless it was mistyped.
pub(crate) fn as_typed(text: &str) -> Option<String> {
    let text = text
        .to_ascii_uppercase()
        .replace(['-', ' '], "")
        .replace('O', "0")
        .replace(['I', 'L'], "1");
    let (code, check) = text.split_at_checked(LENGTH)?;
    (check == letters(&Digest::of(&[code.as_bytes()]), CHECK)).then_some(text)
}

/// Where a sign-in waits for its laptop. A code that the browser brought serves only one challenge.
pub(crate) fn place(code: &str, challenge: Option<&Digest>) -> String {
    let challenge = challenge.map(ToString::to_string).unwrap_or_default();
    Digest::of(&[b"avouch awaited 1\0", challenge.as_bytes(), b"\0", code.as_bytes()]).to_string()
}

fn letters(digest: &Digest, length: usize) -> String {
    digest.0[..length].iter().map(|byte| char::from(LETTERS[usize::from(byte % 32)])).collect()
}

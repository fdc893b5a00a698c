//! Invitations, as text and as the CBOR inside it.
#![no_main]

use avouch_fuzz::seeds::{messages, plant};
use avouch_pki::Token;

libfuzzer_sys::fuzz_target!(init: plant("invitation", messages()), |bytes: &[u8]| {
    let wrapped = format!("avi1.{}", data_encoding::BASE64URL_NOPAD.encode(bytes));
    for text in [&wrapped, &*String::from_utf8_lossy(bytes)] {
        let Ok(token) = text.parse::<Token>() else { continue };
        let again: Token = token.expose().parse().expect("what we print, we can read");
        assert_eq!(again.expose(), token.expose());
    }
});

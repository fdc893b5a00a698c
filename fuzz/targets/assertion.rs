//! Whatever a host may sign is accepted at most once, and only as its own, on its own connection.
#![no_main]

use std::sync::LazyLock;

use avouch_fuzz::{
    reads_back,
    seeds::{messages, plant},
};
use avouch_protocol::{
    Purpose, SigningKey,
    assertion::{Assertion, Binding, SignedAssertion, Verifier},
    frame,
};

static KEY: LazyLock<SigningKey> = LazyLock::new(SigningKey::generate);

libfuzzer_sys::fuzz_target!(init: plant("assertion", messages()), |bytes: &[u8]| {
    reads_back::<Assertion>(bytes);
    let Ok(Assertion { origin, binding, .. }) = frame::decode(bytes) else { return };
    let signature = KEY.sign(Purpose::Assertion, bytes);
    let signed = SignedAssertion { bytes: bytes.to_vec().into(), signature };

    let mut elsewhere = Verifier::new(origin.clone(), KEY.public(), Binding::random());
    assert!(elsewhere.verify(signed.clone()).is_err());
    let mut verifier = Verifier::new(origin, KEY.public(), binding);
    drop(verifier.verify(signed.clone()));
    assert!(verifier.verify(signed).is_err());
});

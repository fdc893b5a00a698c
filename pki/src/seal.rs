//! Seals the gateway's keys under `master.key`: a random nonce, then ChaCha20-Poly1305.

use avouch_protocol::{Fixed, Secret};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use zeroize::Zeroizing;

fn cipher(master: &Secret) -> LessSafeKey {
    let key = UnboundKey::new(&CHACHA20_POLY1305, master.derive("avouch seal 1").expose());
    LessSafeKey::new(key.expect("the cipher takes 32 bytes"))
}

pub fn seal(master: &Secret, mut plain: Zeroizing<Vec<u8>>) -> Vec<u8> {
    let nonce = Fixed::<NONCE_LEN>::random().0;
    let tag = cipher(master)
        .seal_in_place_separate_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut plain)
        .expect("what we seal is far below the cipher's size limit");
    [&nonce, &plain[..], tag.as_ref()].concat()
}

pub fn unseal(master: &Secret, sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let (nonce, rest) = sealed.split_first_chunk()?;
    let mut buffer = Zeroizing::new(rest.to_vec());
    let nonce = Nonce::assume_unique_for_key(*nonce);
    let length = cipher(master).open_in_place(nonce, Aad::empty(), &mut buffer).ok()?.len();
    buffer.truncate(length);
    Some(buffer)
}

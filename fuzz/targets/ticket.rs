//! Printed tickets, and the OpenSSH keys and certificates that anyone can offer to sshd or ssh.
#![no_main]

use avouch_fuzz::seeds::plant;
use avouch_pki::{parse_public_key, public_key_line};
use avouch_protocol::{Fixed, PrintedTicket, SigningKey, frame::wrap, ssh};

const AUTHORITY: ssh::AuthorityKey = ssh::AuthorityKey(Fixed([4; 65]));

libfuzzer_sys::fuzz_target!(init: plant("ticket", seeds()), |bytes: &[u8]| {
    ssh::ticket_key(ssh::CERTIFICATE_TYPE, &data_encoding::BASE64.encode(bytes));
    let Ok(text) = str::from_utf8(bytes) else { return };
    ssh::ticket_key(ssh::CERTIFICATE_TYPE, text);
    parse_public_key(text);
    if let Ok(ticket) = text.parse::<PrintedTicket>() {
        assert_eq!(ticket.expose(), text.trim());
    }
});

/// The certificate has the right shape, and no true signature.
fn seeds() -> [Vec<u8>; 3] {
    let strings = |parts: &[&[u8]]| parts.iter().flat_map(|it| wrap(it)).collect::<Vec<_>>();
    let key = SigningKey::generate().public();
    let authority = strings(&[b"ecdsa-sha2-nistp256", b"nistp256", &AUTHORITY.0.0]);
    let certificate = [
        strings(&[ssh::CERTIFICATE_TYPE.as_bytes(), &[0; 32], key.as_bytes()]),
        [&1_u64.to_be_bytes()[..], &1_u32.to_be_bytes()].concat(),
        strings(&[b"id", &wrap(b"principal")]),
        [1_u64, 2].map(u64::to_be_bytes).concat(),
        strings(&[b"", &strings(&[ssh::TICKET_EXTENSION.as_bytes(), b""]), b"", &authority]),
        wrap(&strings(&[b"ecdsa-sha2-nistp256", &strings(&[&[1; 32], &[1; 32]])])),
    ];
    [certificate.concat(), PrintedTicket::random().expose().into(), public_key_line(&key).into()]
}

//! An invitation as the host receives it.

use std::str::FromStr;

use avouch_protocol::{Digest, Invalid, Secret, frame};
use data_encoding::BASE64URL_NOPAD;
use serde::{Deserialize, Serialize};

const PREFIX: &str = "avi1.";

/// Where to enrol, whom to trust there, and the proof of being invited.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Token {
    /// Each as `NAME:PORT`.
    pub gateways: Vec<String>,
    /// The digest of the root certificate.
    pub pin: Digest,
    pub secret: Secret,
}

impl Token {
    /// The name under which a gateway keeps the invitation with this secret.
    pub fn id_of(secret: &Secret) -> Digest {
        Digest::of(&[b"avouch invitation 1\0", secret.expose()])
    }

    pub fn expose(&self) -> String {
        format!("{PREFIX}{}", BASE64URL_NOPAD.encode(&frame::encode(self)))
    }
}

impl FromStr for Token {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        // Mail and terminals wrap a line of this length.
        let text: String = text.split_whitespace().collect();
        let encoded = text.strip_prefix(PREFIX);
        let bytes = encoded.and_then(|text| BASE64URL_NOPAD.decode(text.as_bytes()).ok());
        let token = bytes.and_then(|bytes| frame::decode(&bytes).ok());
        token
            .ok_or(Invalid("not a whole token: expected the line that `avouch host invite` prints"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrapped_token_is_read_and_a_cut_one_is_not() {
        let gateways = vec!["gw:7443".into()];
        let token = Token { gateways, pin: Digest::random(), secret: Secret::random() };
        let text = token.expose();
        let read: Token = format!("{}\r\n {}\n", &text[..70], &text[70..]).parse().unwrap();
        assert_eq!((read.pin, read.secret.expose()), (token.pin, token.secret.expose()));
        assert!((0..text.len()).all(|end| text[..end].parse::<Token>().is_err()));
    }
}

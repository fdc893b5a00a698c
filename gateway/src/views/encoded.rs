//! A view as it is sent, and the digest by which an agent says that it holds it.

use avouch_protocol::{Bytes, Digest, frame};

#[derive(Clone)]
pub(crate) struct Encoded {
    pub(crate) bytes: Bytes,
    pub(crate) digest: Digest,
}

impl Encoded {
    pub(crate) fn new(view: &impl serde::Serialize) -> Self {
        let bytes = frame::encode(view);
        Self { digest: Digest::of(&[&bytes]), bytes: bytes.into() }
    }
}

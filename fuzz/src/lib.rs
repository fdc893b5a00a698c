//! What the targets demand of every message that parses.

pub mod seeds;

use avouch_protocol::frame;
use serde::{Serialize, de::DeserializeOwned};

/// A message that one daemon accepts and passes on must read the same at the next.
pub fn reads_back<T: Serialize + DeserializeOwned>(bytes: &[u8]) {
    let Ok(message) = frame::decode::<T>(bytes) else { return };
    let sent = frame::encode(&message);
    let again: T = frame::decode(&sent).expect("what we send, we can read");
    assert_eq!(frame::encode(&again), sent);
}

//! The stream over QUIC.

mod client;
mod common;
mod listener;

pub use self::client::QuicSocket;
pub(super) use self::listener::{Attempt, Listener};

//! The stream over QUIC.

mod accepted;
mod client;
mod common;
mod endpoint;
mod listener;
mod socket;

pub use self::client::QuicSocket;
pub(super) use self::listener::{Attempt, Listener};

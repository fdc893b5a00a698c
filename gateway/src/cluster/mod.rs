//! A fleet's gateways, and the ways back from tampering and from a theft.

pub(crate) mod heartbeat;
pub(crate) mod operations;
pub(crate) mod recovery;
pub(crate) mod reseal;

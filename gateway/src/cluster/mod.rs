//! A fleet's gateways, and the ways back from tampering and from a theft.

pub(crate) mod clock;
pub(crate) mod heartbeat;
pub(crate) mod lost_views;
pub(crate) mod operations;
pub(crate) mod problems;
pub(crate) mod recovery;
pub(crate) mod reseal;

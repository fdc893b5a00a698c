//! The fleet's authorities and its master key.

pub(crate) mod master_key;
pub(crate) mod operations;
pub(crate) mod rotation;

//! People, and the accounts that are theirs.

pub(crate) mod changes;
pub(crate) mod links;
pub(crate) mod operations;

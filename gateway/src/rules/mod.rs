//! Who may go where.

pub(crate) mod changes;
pub(crate) mod operations;

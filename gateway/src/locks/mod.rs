//! Shutting people out, and opening their accounts again.

pub(crate) mod changes;
pub(crate) mod operations;
pub(crate) mod release;
pub(crate) mod report;

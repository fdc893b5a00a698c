//! Reading the audit, and the counts that are drawn from it.

pub(crate) mod operations;
pub(crate) mod overview;
pub(crate) mod statistics;
pub(crate) mod streams;

//! Sets of people, and the accounts that they give.

pub(crate) mod changes;
pub(crate) mod existing_accounts;
pub(crate) mod operations;

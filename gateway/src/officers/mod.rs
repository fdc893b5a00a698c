//! Who gives commands: roles, tokens and sessions.

pub(crate) mod actor;
pub(crate) mod credentials;
pub(crate) mod roles;
pub(crate) mod tokens;

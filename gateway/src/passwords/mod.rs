//! Passwords and one-time codes that the gateway checks itself.

pub(crate) mod change;
pub(crate) mod codes;
pub(crate) mod ends;
pub(crate) mod guess;
pub(crate) mod hashing;
pub(crate) mod hosts;
pub(crate) mod mail;
pub(crate) mod operations;
pub(crate) mod pool;
pub(crate) mod records;
pub(crate) mod settings;
pub(crate) mod steps;

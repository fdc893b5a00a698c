//! Turns for password guesses, across the fleet.

pub(crate) mod operations;
pub(crate) mod turns;
pub(crate) mod wait_cache;

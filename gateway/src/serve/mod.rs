//! The ports: one for agents, and those for browsers and scripts.

pub(crate) mod agents;
pub(crate) mod metrics;
pub(crate) mod web;

//! A way in while no gateway answers.

pub(crate) mod ending;
pub(crate) mod operations;

//! What every change of the directory shares: a draft, its consequences, and what falls due.

pub(crate) mod consequences;
pub(crate) mod deadlines;
pub(crate) mod draft;
pub(crate) mod lookup;

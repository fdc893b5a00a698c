//! The rules for changing the directory, and what follows from a change.

pub mod absences;
pub mod consequences;
pub mod deadlines;
pub(crate) mod draft;
pub(crate) mod emergency;
pub(crate) mod existing_accounts;
pub(crate) mod groups;
pub(crate) mod hosts;
mod links;
pub(crate) mod locks;
mod people;
pub(crate) mod requests;
pub(crate) mod rules;
mod sign_ins;
pub(crate) mod subjects;

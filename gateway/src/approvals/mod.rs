//! Requests: for access that a rule gives on approval, and for changes that wait for a second officer.

pub(crate) mod access_request;
pub(crate) mod answer;
pub(crate) mod change_request;
pub(crate) mod listing;
pub(crate) mod second_officer;
pub(crate) mod states;

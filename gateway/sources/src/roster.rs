//! What a source says, in no source's own terms.

use std::collections::BTreeSet;

use avouch_protocol::view::Profile;

#[derive(Default, Clone)]
pub struct Roster {
    pub people: Vec<SourcePerson>,
    pub groups: Vec<SourceGroup>,
}

#[derive(Default, Clone)]
pub struct SourcePerson {
    /// It outlasts a rename, and is never used again.
    pub id: String,
    pub name: Option<String>,
    pub full_name: Option<String>,
    pub contact: Option<String>,
    /// Their `uidNumber`.
    pub uid: Option<u32>,
    pub profile: Profile,
    /// Why the source does not let them in.
    pub barred: Option<&'static str>,
}

#[derive(Default, Clone)]
pub struct SourceGroup {
    pub id: String,
    pub name: Option<String>,
    /// Places in [`Roster::people`], with those of the groups within it.
    pub members: BTreeSet<usize>,
}

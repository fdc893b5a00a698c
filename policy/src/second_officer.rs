//! Who may approve a request, whether it is for access or for a change.

use std::collections::BTreeSet;

use avouch_protocol::{Address, PersonId};

use crate::{
    directory::{Directory, records::Rank},
    reach::could_act_at,
};

/// Someone who asks or answers.
#[derive(Clone, Copy)]
pub struct Party<'a> {
    pub person: &'a PersonId,
    /// The account from which they do. Absent for a sign-in.
    pub place: Option<&'a Address>,
}

/// Whether the two may be one human, and so why the second may not approve for the first.
pub fn overlap(directory: &Directory, asker: Party<'_>, approver: Party<'_>) -> Option<String> {
    let could_be = |one: Party<'_>, other: Party<'_>| {
        other.place.filter(|place| could_act_at(directory, one.person, place)).cloned()
    };
    let name = asker.person;
    if asker.person == approver.person {
        return Some("no one answers their own request".into());
    }
    if let Some(place) = could_be(approver, asker) {
        return Some(format!(
            "you can become root or {name} where this was asked ({place}), or have been able to, so a third person must approve"
        ));
    }
    could_be(asker, approver).map(|place| {
        format!(
            "{name} can become root or you here ({place}), or has been able to, so approve from another host, or from a sign-in; a login of the past counts until `avouch user release` of the account that it entered, or of root@HOST if it used sudo"
        )
    })
}

/// Everyone who has an officer's role from somewhere, locked or not.
pub fn officers(directory: &Directory) -> BTreeSet<PersonId> {
    let own = directory.roles.values().filter(|it| it.role == Rank::Officer).map(|it| &it.person);
    let groups =
        directory.groups.values().filter(|it| it.roles.values().any(|role| *role == Rank::Officer));
    own.chain(groups.flat_map(|it| directory.members(&it.group))).cloned().collect()
}

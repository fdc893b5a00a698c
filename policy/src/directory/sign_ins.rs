//! People's proofs, through their provider, on machines with no agent.

use std::collections::BTreeSet;

use avouch_protocol::{GroupName, PersonId, PublicKey, Timestamp};
use serde::{Deserialize, Serialize};

use super::details::Contact;

/// Who a person is to the provider. Unlike a name, the pair never passes to anyone else.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subject {
    pub issuer: String,
    pub id: String,
    /// The provider's other IDs for them, by which a source may know them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub other_ids: Vec<String>,
    /// The mail address that the provider last said that it has verified.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verified_mail: Option<Contact>,
    /// The groups that they are in only because the provider last said so.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub groups: BTreeSet<GroupName>,
    /// When they leave those, unless the provider says so again.
    pub groups_end: Option<Timestamp>,
    /// Their sign-in made the person, so they chose the name, and no officer has vouched for it.
    pub made_person: bool,
    /// Their sessions in the console end when this changes.
    pub since: Timestamp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignIn {
    /// The event with which it began. A renewal keeps this, and changes the rest.
    pub id: u64,
    /// The laptop's ssh key.
    pub key: PublicKey,
    pub expires: Timestamp,
}

/// All of one person's.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SignIns {
    pub person: PersonId,
    pub all: Vec<SignIn>,
}

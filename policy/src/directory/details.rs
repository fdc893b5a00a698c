//! What is known of a person besides their accounts (CSC-STD-002-85, section 4.1.5).

use std::str::FromStr;

use avouch_protocol::{Invalid, PersonId, Timestamp};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Details {
    /// The person's name in full
    #[serde(skip_serializing_if = "Option::is_none")]
    pub full_name: Option<PersonId>,
    /// Who answers for their access
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sponsor: Option<PersonId>,
    /// Their mail address
    #[serde(skip_serializing_if = "Option::is_none")]
    pub contact: Option<Contact>,
    /// When their access is to be revalidated
    #[serde(skip_serializing_if = "Option::is_none")]
    pub due: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Contact(pub lettre::Address);

impl Details {
    /// These, with the gaps filled from `other`.
    pub fn or(self, other: Self) -> Self {
        Self {
            full_name: self.full_name.or(other.full_name),
            sponsor: self.sponsor.or(other.sponsor),
            contact: self.contact.or(other.contact),
            due: self.due.or(other.due),
        }
    }
}

impl FromStr for Contact {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        text.parse().map(Self).map_err(|_| Invalid("expected a mail address"))
    }
}

impl TryFrom<String> for Contact {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}

impl From<Contact> for String {
    fn from(contact: Contact) -> Self {
        contact.0.to_string()
    }
}

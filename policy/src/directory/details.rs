//! What is known of a person besides their accounts (CSC-STD-002-85, section 4.1.5).

use std::{net::IpAddr, str::FromStr};

use avouch_protocol::{Invalid, PersonId, Timestamp};
use email_address::EmailAddress;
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

/// A mail address.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Contact(String);
avouch_protocol::text_schema!(Contact);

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

impl Contact {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Contact {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let is_valid = text.rsplit_once('@').is_some_and(|(user, domain)| {
            // The rules for a domain hold for its ASCII form, which only the sender of a mail works out.
            let is_international = !domain.is_ascii()
                && !domain.contains(|c: char| c.is_control() || c.is_whitespace());
            EmailAddress::is_valid_local_part(user)
                && (is_international
                    || EmailAddress::is_valid_domain(domain)
                    || domain.parse::<IpAddr>().is_ok())
        });
        if is_valid { Ok(Self(text.into())) } else { Err(Invalid("expected a mail address")) }
    }
}

impl TryFrom<String> for Contact {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}

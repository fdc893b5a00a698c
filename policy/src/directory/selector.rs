//! Ways to name hosts: one by name, many by label, or all.

use std::{fmt, str::FromStr};

use avouch_protocol::{AccountName, HostName, Invalid};
use serde::{Deserialize, Serialize};

/// Stores and sends a type as the text that people type.
macro_rules! as_text {
    ($($name:ident),*) => {$(
        impl Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}

as_text!(Label, Hosts, Accounts, NamePattern);
avouch_protocol::text_schema!(Label, Hosts, Accounts, NamePattern);

/// `KEY=VALUE`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label {
    pub key: String,
    pub(crate) value: String,
}

/// `NAME`, `KEY=VALUE` or `*`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Hosts {
    Named(HostName),
    Labelled(Label),
    All,
    /// Wherever the person has signed in, as the origin of a rule or a role. No host is among these.
    SignedIn,
}

/// It is neither a name nor a label.
const SIGNED_IN: &str = "a sign-in";

/// `ACCOUNT@HOSTS`: what a link covers.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Accounts {
    pub name: AccountName,
    pub hosts: Hosts,
}

/// A host name in which `*` stands for any characters but a dot.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NamePattern(String);

impl Hosts {
    pub fn is_pattern(&self) -> bool {
        !matches!(self, Self::Named(_))
    }

    /// Whether these are all of `other`, whichever hosts enrol.
    pub(crate) fn includes(&self, other: &Self) -> bool {
        self == other || (*self == Self::All && *other != Self::SignedIn)
    }
}

impl NamePattern {
    /// The name, if there is no `*`.
    pub fn exact(&self) -> Option<HostName> {
        self.0.parse().ok()
    }

    /// Stopping at dots keeps `web*` from covering another domain's names.
    pub fn matches(&self, name: &HostName) -> bool {
        let options = glob::MatchOptions { require_literal_separator: true, ..Default::default() };
        let pattern = glob::Pattern::new(&self.0.replace('.', "/"));
        pattern.is_ok_and(|pattern| pattern.matches_with(&name.as_str().replace('.', "/"), options))
    }
}

impl FromStr for Label {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let word = |word: &str| {
            let allowed = |c: char| c.is_alphanumeric() || "-_./:".contains(c);
            (1..=128).contains(&word.len()) && word.chars().all(allowed)
        };
        match text.split_once('=') {
            Some((key, value)) if word(key) && word(value) => {
                Ok(Self { key: key.into(), value: value.into() })
            }
            _ => Err(Invalid("a label is KEY=VALUE, in letters, digits and - _ . / :")),
        }
    }
}

impl FromStr for Hosts {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text {
            "*" => Ok(Self::All),
            SIGNED_IN => Ok(Self::SignedIn),
            _ if text.contains('=') => text.parse().map(Self::Labelled),
            _ => text.parse().map(Self::Named).map_err(|_| {
                Invalid("expected a host's name, a label such as env=prod, or '*' in quotes")
            }),
        }
    }
}

impl FromStr for Accounts {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (name, hosts) = text.rsplit_once('@').ok_or(Invalid("expected ACCOUNT@HOST"))?;
        Ok(Self { name: name.parse()?, hosts: hosts.parse()? })
    }
}

impl FromStr for NamePattern {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        text.replace('*', "x").parse::<HostName>()?;
        if text.contains("**") {
            return Err(Invalid("one '*' is enough; it stands for any characters but a dot"));
        }
        Ok(Self(text.to_ascii_lowercase()))
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.key, self.value)
    }
}

impl fmt::Display for Hosts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(name) => name.fmt(f),
            Self::Labelled(label) => label.fmt(f),
            Self::All => f.write_str("*"),
            Self::SignedIn => f.write_str(SIGNED_IN),
        }
    }
}

impl fmt::Display for Accounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.name, self.hosts)
    }
}

impl fmt::Display for NamePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_in_a_name_stops_at_a_dot() {
        let matches = |pattern: &str, name: &str| {
            pattern.parse::<NamePattern>().unwrap().matches(&name.parse().unwrap())
        };
        assert!(matches("web-*", "web-12") && matches("*.Lab.example", "a.lab.example"));
        assert!(!matches("web*", "web.example.com") && !matches("web-*", "db-1"));
    }

    #[test]
    fn a_link_splits_at_the_last_at_sign() {
        let accounts: Accounts = "a.smith@corp.example@env=prod".parse().unwrap();
        assert_eq!(accounts.name.as_str(), "a.smith@corp.example");
        assert_eq!(accounts.hosts, Hosts::Labelled("env=prod".parse().unwrap()));
    }
}

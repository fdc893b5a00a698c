//! What a gateway tells agents to keep on disk. None of it is secret.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{AccountName, Bytes, HostName, PersonId, PublicKey, Span, ssh::AuthorityKey};

/// The part that is the same for every host.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct FleetView {
    /// Every gateway, as `NAME:PORT`.
    pub gateways: Vec<String>,
    /// Every name of every host in good standing.
    pub hosts: Vec<HostName>,
    pub trust: Trust,
    /// sshd keys of revoked hosts whose certificates have yet to expire.
    pub revoked_ssh_keys: Vec<PublicKey>,
    /// People whose live logins are to end.
    pub ended: Vec<PersonId>,
    pub limits: GuessLimits,
    /// Report a name that no account has as it was typed, and not only its digest.
    pub record_unknown_names: bool,
}

/// The authorities to trust. During a rotation there are two of each.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Trust {
    pub roots: Vec<Bytes>,
    /// Issuing authorities that a rotation has replaced.
    pub retired: Vec<PublicKey>,
    pub ssh_user: Vec<AuthorityKey>,
    pub ssh_host: Vec<AuthorityKey>,
    /// The newest generation among these.
    pub newest: u32,
    /// The generation that signs. A host with older credentials renews.
    pub signing: u32,
}

/// The part that is one host's own.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct HostView {
    /// Where `ssh HOST` must pick an account of another name.
    pub mappings: Vec<Mapping>,
    /// Accounts here that belong to locked or retired people.
    pub locked: Vec<LockedAccount>,
    /// Present if passwords are checked at the gateway: the local account that works without one.
    pub emergency: Option<AccountName>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mapping {
    pub local: AccountName,
    pub remote: AccountName,
    pub hosts: Vec<HostName>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockedAccount {
    pub account: AccountName,
    pub person: PersonId,
    /// Linked by a pattern, so that a system account of this name is not meant.
    pub by_pattern: bool,
}

/// The limits on guesses, which an agent applies alone while no gateway answers.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct GuessLimits {
    /// The wait after one failure. It doubles with each further one.
    pub first_wait: Span,
    pub longest_wait: Span,
    pub forget_after: Span,
    /// Sources here are familiar to every user.
    #[serde(with = "networks")]
    pub trusted_networks: Vec<IpNet>,
    /// Many people share these addresses, so each user there has a port of their own.
    #[serde(with = "networks")]
    pub shared_addresses: Vec<IpNet>,
}

impl Default for GuessLimits {
    fn default() -> Self {
        Self {
            first_wait: Span::seconds(1),
            longest_wait: Span::seconds(60),
            forget_after: Span::minutes(15),
            trusted_networks: Vec::new(),
            shared_addresses: Vec::new(),
        }
    }
}

/// Networks as text in every format. A bare address is a network of one.
pub mod networks {
    use std::net::IpAddr;

    use ipnet::IpNet;
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(networks: &[IpNet], to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(networks.iter().map(IpNet::to_string))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<IpNet>, D::Error> {
        let parse = |text: String| {
            let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
            network.map_err(|_| Error::custom(format!("{text:?} is not an address or a network")))
        };
        Vec::deserialize(from)?.into_iter().map(parse).collect()
    }
}

//! The options by which events are chosen.

use avouch_protocol::{AccountName, HostName, Invalid, PersonId, Port, Timestamp};
use avouch_store::{EventFilter, Kind};
use serde::{Deserialize, Serialize};

/// Which events are wanted. Each field that is set must match.
#[derive(Debug, Clone, Default, Serialize, Deserialize, clap::Args)]
#[serde(default)]
pub struct Filter {
    /// Only this person's events
    #[arg(long, alias = "user")]
    pub(crate) person: Option<PersonId>,
    /// Only events on this host
    #[arg(long)]
    pub(crate) host: Option<HostName>,
    /// Only events in or about an account of this name
    #[arg(long)]
    pub(crate) account: Option<AccountName>,
    /// Only changes made by this person, account or token
    #[arg(long, value_name = "NAME")]
    pub(crate) actor: Option<PersonId>,
    /// Only events from this port: an address, or HOST:tty1, HOST:uid:1000, HOST:loopback
    #[arg(long)]
    pub(crate) port: Option<Port>,
    /// Only events of this kind, such as login, refused, failure or alert
    #[arg(long)]
    pub(crate) kind: Option<Kind>,
    /// From this time on: 2026-01-31, 2026-01-31T09:30:00Z, or 2h for two hours ago
    #[arg(long, value_name = "TIME", value_parser = time_or_age)]
    pub(crate) since: Option<Timestamp>,
    /// Up to this time
    #[arg(long, value_name = "TIME", value_parser = time_or_age)]
    pub(crate) until: Option<Timestamp>,
}

fn time_or_age(text: &str) -> Result<Timestamp, Invalid> {
    let age = text.parse().map(|age: avouch_protocol::Span| Timestamp::now() - age);
    age.or_else(|_| text.parse())
}

impl Filter {
    pub fn names_a_kind(&self) -> bool {
        self.kind.is_some()
    }

    pub fn names_a_start(&self) -> bool {
        self.since.is_some()
    }

    pub(crate) fn for_store(&self) -> EventFilter {
        let Self { person, host, account, actor, port, kind, since, until } = self.clone();
        EventFilter { person, host, account, actor, port, kind, since, until }
    }
}

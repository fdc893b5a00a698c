//! What each host has last said of itself.

use std::collections::HashMap;

use avouch_protocol::{
    HostName, Id, Port, Span, Timestamp,
    inventory::{Listed, LiveLogin, LoginAccount},
};
use avouch_store::{Reads, Store, StoreError, state};
use serde::{Deserialize, Serialize};

use crate::cluster::heartbeat::Heartbeat;

pub(crate) const MAX_CLOCK_OFFSET: Span = Span::minutes(5);

/// What is known of a host's agent. Kept under the host's ID.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Presence {
    pub greeting: Option<Greeting>,
    /// Oldest first.
    pub runs: Vec<Id>,
    pub barred: Vec<(Id, Timestamp)>,
    pub clone_alerted: Timestamp,
    pub clock_alerted: Timestamp,
    /// What the host says is wrong with its wiring.
    pub fault: Option<String>,
    /// Why the host has not made some accounts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unmade: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub returning: Vec<avouch_protocol::inventory::ReturningUnit>,
    /// The number of the latest lock that is in force on the host.
    pub last_lock: u64,
    /// When a gateway first found it gone. This is kept only for a host that may be forgotten.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missed_since: Option<Timestamp>,
}
state!(Presence = "presence");

impl Presence {
    pub(crate) const KEPT_FOR: Span = Span::days(400);

    /// For a job that reads those of these hosts.
    pub(crate) fn reads(hosts: Vec<Id>) -> Reads {
        Box::new(move |it| hosts.iter().for_each(|host| it.want::<Self>(&host.to_string())))
    }
}

/// Every host's presence, read beside the logins. A transaction that read them all would hold those up.
#[derive(Default)]
pub(crate) struct Presences {
    hosts: HashMap<String, Presence>,
    beats: HashMap<String, Heartbeat>,
}

impl Presences {
    pub(crate) async fn read(store: &Store) -> Result<Self, StoreError> {
        Self::read_as_of(store, store.now().await?).await
    }

    pub(crate) async fn read_as_of(store: &Store, time: Timestamp) -> Result<Self, StoreError> {
        let mut hosts = HashMap::new();
        store.scan_as_of(time, |id, presence| drop(hosts.insert(id, presence))).await?;
        Self::with_beats(store, hosts).await
    }

    /// Only this host's, as of every change so far.
    pub(crate) async fn read_one(store: &Store, host: Id) -> Result<Self, StoreError> {
        let presence = store.get(host.to_string()).await?.unwrap_or_default();
        Self::with_beats(store, [(host.to_string(), presence)].into()).await
    }

    /// They come second, so that every greeting's gateway is among them.
    async fn with_beats(
        store: &Store,
        hosts: HashMap<String, Presence>,
    ) -> Result<Self, StoreError> {
        let mut beats = HashMap::new();
        store.scan(|name, beat| drop(beats.insert(name, beat))).await?;
        Ok(Self { hosts, beats })
    }

    pub(crate) fn get(&self, host: Id) -> Option<&Presence> {
        self.hosts.get(&host.to_string())
    }

    pub(crate) fn is_connected(&self, host: Id, now: Timestamp) -> bool {
        let greeting = self.get(host).and_then(|it| it.greeting.as_ref());
        greeting.is_some_and(|it| it.stands(self.beats.get(it.gateway.as_str()), now))
    }

    /// With the heartbeat of the gateway that the host last greeted.
    pub(crate) fn take(&mut self, host: Id) -> (Presence, Option<&Heartbeat>) {
        let presence = self.hosts.remove(&host.to_string()).unwrap_or_default();
        let beat = presence.greeting.as_ref().and_then(|it| self.beats.get(it.gateway.as_str()));
        (presence, beat)
    }
}

/// The latest time that the agent connected.
#[derive(Serialize, Deserialize)]
pub(crate) struct Greeting {
    pub time: Timestamp,
    pub gateway: HostName,
    pub gateway_run: Id,
    pub connection: Id,
    /// When that connection ended.
    pub left: Option<Timestamp>,
    pub from: Port,
    pub software: String,
    /// In milliseconds, positive if the host's clock is ahead.
    pub clock_offset: i64,
}

impl Greeting {
    /// A gateway that dies says no goodbyes, so the greeting must be to a run that is still alive.
    pub(crate) fn stands(&self, beat: Option<&Heartbeat>, now: Timestamp) -> bool {
        self.left.is_none()
            && beat.is_some_and(|beat| beat.is_alive(now) && beat.run == self.gateway_run)
    }
}

/// All three are kept under the host's ID.
#[derive(Serialize, Deserialize)]
pub(crate) struct AccountList {
    pub accounts: Listed<LoginAccount>,
    pub takes_passwords: bool,
}
state!(AccountList = "accounts");

#[derive(Serialize, Deserialize)]
pub(crate) struct LoginList(pub Listed<LiveLogin>);
state!(LoginList = "logins");

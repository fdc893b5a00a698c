//! Which hosts are connected, and which are unwell.

use anyhow::Result;
use avouch_policy::Host;
use avouch_protocol::{Span, Timestamp};
use serde_json::{Value, json};

use crate::{
    admin::call::AdminCall,
    hosts::presence::{Greeting, MAX_CLOCK_OFFSET, Presences},
};

pub(crate) struct HostHealth {
    now: Timestamp,
    grace: Span,
    presences: Presences,
}

impl AdminCall {
    /// Of one host, or of all.
    pub(crate) async fn host_health(&self, only: Option<&Host>) -> Result<HostHealth> {
        let (store, grace) = (&self.store, self.gateway.settings.renewal_grace);
        let presences = match only {
            Some(host) => Presences::read_one(store, host.id).await?,
            None => Presences::read(store).await?,
        };
        Ok(HostHealth { now: store.now().await?, grace, presences })
    }
}

impl HostHealth {
    pub(crate) fn is_connected(&self, host: &Host) -> bool {
        host.revoked.is_none() && self.presences.is_connected(host.id, self.now)
    }

    pub(crate) fn has_lock(&self, host: &Host, number: u64) -> bool {
        self.presences.get(host.id).map_or(0, |it| it.last_lock) >= number
    }

    pub(crate) fn has_broken_wiring(&self, host: &Host) -> bool {
        self.fault(host).is_some()
    }

    pub(crate) fn problem(&self, host: &Host) -> Option<&'static str> {
        let offset = self.greeting(host).map_or(0, |greeting| greeting.clock_offset);
        // An agent renews at half of the life.
        let is_overdue =
            (host.expires - self.now).millis() < (host.expires - host.issued).millis() / 4;
        match self.standing(host) {
            "revoked" => None,
            "past-grace" => Some("needs a new invitation"),
            "expired" => Some("certificate expired"),
            _ if !self.is_connected(host) => Some("not connected"),
            _ if self.has_broken_wiring(host) => Some("wiring is broken"),
            _ if is_overdue => Some("not renewing"),
            _ if Span::from_millis(offset).abs() > MAX_CLOCK_OFFSET => Some("clock is off"),
            _ => None,
        }
    }

    pub(crate) fn row(&self, host: &Host) -> Value {
        let greeting = self.greeting(host);
        json!({
            "name": host.name, "aliases": host.all_aliases(), "standing": self.standing(host),
            "labels": host.labels, "enrolled": host.enrolled, "revoked": host.revoked,
            "forget_after": host.forget_after,
            "expires": host.expires, "generation": host.generation, "key": host.key,
            "connected": self.is_connected(host), "problem": self.problem(host),
            "wiring": self.fault(host),
            "since": greeting.map(|it| it.left.unwrap_or(it.time)),
            "gateway": greeting.map(|it| &it.gateway),
            "address": greeting.map(|it| &it.from),
            "software": greeting.map(|it| &it.software),
            "clock_offset_ms": greeting.map(|it| it.clock_offset),
        })
    }

    fn standing(&self, host: &Host) -> &'static str {
        match self.now {
            _ if host.revoked.is_some() => "revoked",
            now if host.expires + self.grace < now => "past-grace",
            now if host.expires < now => "expired",
            _ => "active",
        }
    }

    fn greeting(&self, host: &Host) -> Option<&Greeting> {
        self.presences.get(host.id)?.greeting.as_ref()
    }

    fn fault(&self, host: &Host) -> Option<&str> {
        self.presences.get(host.id)?.fault.as_deref()
    }
}

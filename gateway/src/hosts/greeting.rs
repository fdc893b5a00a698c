//! Finds out whose a connection is, and has its greeting recorded.

use std::sync::Arc;

use avouch_policy::{Host, Ticket};
use avouch_protocol::{
    Id, Port, PublicKey, Refusal,
    wire::{Hello, Mark},
};
use avouch_store::{Damage, Event, Kind, Missing, Reads, Seen, StoreError, Transaction, Urgency};

use crate::{
    cluster::lost_views, directory::deadlines::try_to_expire, gateway::Gateway,
    hosts::presence::Presence, serve::agents::call::AgentCall,
};

/// The latest, and one for each view.
const MOST_MARKS: usize = 3;

/// Whoever has shown a certificate for `key`.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) key: PublicKey,
    pub(crate) from: Port,
    pub(crate) connection: Id,
}

/// What a greeting comes to.
pub(crate) enum Greeted {
    Host(Arc<Host>),
    /// First the caller must give back the view that came with this mark.
    Owes(Seen),
}

type Outcome = Result<Result<Greeted, Refusal>, StoreError>;

/// A whole fleet does this at once after a restart, so it takes one job.
pub(crate) async fn greet(
    gateway: &Arc<Gateway>,
    caller: Caller,
    hello: Hello,
) -> Result<Greeted, Refusal> {
    // Even in a halt, hosts give back what the store has lost.
    let (key, marks, store) = (caller.key, hello.marks.clone(), gateway.store.despite_halt());
    let reads: Reads = Box::new(move |prefetch| {
        let host = prefetch.directory.host_with_key(&key);
        host.inspect(|host| prefetch.want::<Presence>(&host.id.to_string()));
    });
    let (shared, who) = (gateway.clone(), caller.clone());
    let record = move |it: &mut Transaction<'_>| who.record(&shared, it, &hello);
    match gateway.in_time(store.write_reading(Urgency::Normal, Some(reads), record)).await {
        // On a full disk no greeting can be recorded, and the host must still hear of locks.
        Err(Refusal::Unavailable) if store.is_full() => {
            let shared = gateway.clone();
            gateway.in_time(store.write(move |it| caller.identify(&shared, it, &marks))).await?
        }
        outcome => outcome?,
    }
}

impl Caller {
    fn record(
        &self,
        gateway: &Gateway,
        transaction: &mut Transaction<'_>,
        hello: &Hello,
    ) -> Outcome {
        let host = match self.identify(gateway, transaction, &hello.marks)? {
            Ok(Greeted::Host(host)) => host,
            other => return Ok(other),
        };
        try_to_expire(transaction)?;
        let directory = &*transaction.directory();
        let mut call = AgentCall { gateway, transaction, directory, host: &host };
        let refusal = call.hello(hello, self.from.clone(), self.connection)?.refusal();
        Ok(refusal.map_or(Ok(Greeted::Host(host)), Err))
    }

    fn identify(
        &self,
        gateway: &Gateway,
        transaction: &mut Transaction<'_>,
        marks: &[Mark],
    ) -> Outcome {
        let directory = transaction.directory();
        let host = directory.host_with_key(&self.key);
        // This comes first, since the store may be from before the host's enrolment.
        let name = host.map_or("a host", |it| it.name.as_str());
        let mut owed = None;
        for mark in marks.iter().take(MOST_MARKS) {
            let Some(seen) = transaction.open_mark(mark) else { continue };
            match transaction.compare(name, &seen)? {
                Missing::Changes if lost_views::is_wanted(transaction, &seen)? => owed = Some(seen),
                // One of them may have been used.
                Missing::Logins => transaction.delete_all::<Ticket>()?,
                Missing::Changes | Missing::Nothing => {}
            }
        }
        if let Some(seen) = owed {
            return Ok(Ok(Greeted::Owes(seen)));
        }
        if transaction.get::<Damage>("")?.is_some() {
            return Ok(Err(Refusal::Unavailable));
        }
        if let Some(host) = host.filter(|it| it.revoked.is_none()) {
            return Ok(Ok(Greeted::Host(host.clone().into())));
        }
        // One of our authorities certified this key, so if no host has it, its host was replaced.
        let (host, port) = (host.map(|it| it.name.clone()), Some(self.from.clone()));
        let refused = Event::of(Kind::Refused).because(Refusal::HostRevoked);
        gateway.refusal_counter.count(Event { host, port, ..refused });
        Ok(Err(Refusal::HostRevoked))
    }
}

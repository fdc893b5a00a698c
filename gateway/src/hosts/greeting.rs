//! Finds out whose a connection is, and has its greeting recorded.

use std::sync::Arc;

use avouch_policy::Host;
use avouch_protocol::{
    Id, Port, PublicKey, Refusal,
    wire::{Hello, Mark},
};
use avouch_store::{Event, Kind, Reads, StoreError, Transaction, Urgency};

use crate::{
    directory::deadlines::expire, gateway::Gateway, hosts::presence::Presence,
    serve::agents::call::AgentCall,
};

/// Whoever has shown a certificate for `key`.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) key: PublicKey,
    pub(crate) from: Port,
    pub(crate) connection: Id,
}

type Outcome = Result<Result<Arc<Host>, Refusal>, StoreError>;

/// Gives the caller's host. A whole fleet does this at once after a restart, so it takes one job.
pub(crate) async fn greet(
    gateway: &Arc<Gateway>,
    caller: Caller,
    hello: Hello,
) -> Result<Arc<Host>, Refusal> {
    let (key, mark, store) = (caller.key, hello.mark, &gateway.store);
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
            gateway.in_time(store.write(move |it| caller.identify(&shared, it, mark))).await?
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
        let host = match self.identify(gateway, transaction, hello.mark)? {
            Ok(host) => host,
            refused => return Ok(refused),
        };
        expire(transaction)?;
        let directory = &*transaction.directory();
        let mut call = AgentCall { gateway, transaction, directory, host: &host };
        let refusal = call.hello(hello, self.from.clone(), self.connection)?.refusal();
        Ok(refusal.map_or(Ok(host), Err))
    }

    fn identify(
        &self,
        gateway: &Gateway,
        transaction: &mut Transaction<'_>,
        mark: Option<Mark>,
    ) -> Outcome {
        let directory = transaction.directory();
        let host = directory.host_with_key(&self.key);
        // This comes first, since the store may be from before the host's enrolment.
        let name = host.map_or("a host", |it| it.name.as_str());
        if mark.map_or(Ok(false), |mark| transaction.is_behind(name, &mark))? {
            return Ok(Err(Refusal::Unavailable));
        }
        if let Some(host) = host.filter(|it| it.revoked.is_none()) {
            return Ok(Ok(host.clone().into()));
        }
        // One of our authorities certified this key, so if no host has it, its host was replaced.
        let (host, port) = (host.map(|it| it.name.clone()), Some(self.from.clone()));
        let refused = Event::of(Kind::Refused).because(Refusal::HostRevoked);
        gateway.refusal_counter.count(Event { host, port, ..refused });
        Ok(Err(Refusal::HostRevoked))
    }
}

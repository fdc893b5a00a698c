//! What people may ask about themselves.

use avouch_policy::{Directory, Host, Origin, current_host, decision, routes_from};
use avouch_protocol::{
    Account, Address, Refusal,
    wire::{History, Reply, Routes},
};
use avouch_store::{Event, EventFilter, Kind, StoredEvent};

use crate::gateway::Gateway;

/// Events looked through for one page of history.
const PAGE: u64 = 500;

pub(crate) async fn whoami(
    gateway: &Gateway,
    host: &Host,
    account: Account,
) -> Result<Reply, Refusal> {
    let directory = gateway.in_time(gateway.store.current_directory()).await?;
    let origin = current_host(&directory, &host.name, host.id)?.clone();
    // The answer grows with the fleet.
    let routes = tokio::task::spawn_blocking(move || routes(&directory, &origin, &account));
    routes.await.map_err(|_| Refusal::Unavailable)?.map(Reply::Routes)
}

fn routes(directory: &Directory, origin: &Host, caller: &Account) -> Result<Routes, Refusal> {
    let person = &decision::vouching_link(directory, caller, origin)?.person;
    decision::standing(directory, person)?;
    let routes = routes_from(directory, person, Origin::Host(origin, caller));
    let origin = Address { account: caller.name.clone(), host: origin.name.clone() };
    Ok(Routes { person: person.clone(), origin, routes })
}

pub(crate) async fn last(
    gateway: &Gateway,
    host: &Host,
    account: Account,
    before: Option<u64>,
) -> Result<Reply, Refusal> {
    let directory = gateway.in_time(gateway.store.current_directory()).await?;
    let host = current_host(&directory, &host.name, host.id)?;
    let link = decision::proven_link(&directory, &account, host)?;
    // A host that only receives a person's logins is not told of their others.
    let (person, host) = (Some(link.person.clone()), (!link.vouch).then(|| host.name.clone()));
    let page = gateway.store.read(move |reader| {
        let found =
            reader.search(&EventFilter { person, host, ..EventFilter::default() }, before, PAGE)?;
        found.iter().map(StoredEvent::event).collect::<Result<Vec<_>, _>>()
    });
    // A slow query is no reason for the agent to leave this gateway.
    let events = gateway.in_time(page).await.map_err(|_| Refusal::Busy)?;
    let next = events.last().filter(|_| events.len() as u64 == PAGE).map(|event| event.id);
    let shown = [Kind::Login, Kind::Failure, Kind::Refused, Kind::Throttled];
    let entries = events.iter().filter(|event| shown.contains(&event.kind)).map(Event::sighting);
    Ok(Reply::History(History { entries: entries.collect(), next }))
}

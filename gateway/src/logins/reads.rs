//! What the usual login reads, so that a batch can fetch all of it at once.

use std::sync::Arc;

use avouch_policy::{Host, Ticket, decision};
use avouch_protocol::{
    HostName, PersonId, Port, Source, TicketId,
    assertion::Ask,
    wire::{Notice, Presentation},
};
use avouch_store::{Prefetch, Reads};

use crate::{
    gateway::Gateway,
    limits::{notice, streaks::Run, user_key},
    logins::redeem::ON_THE_HOST,
    serve::agents::call::Queueing,
};

pub(crate) fn of_vouch(host: Arc<Host>, ask: Ask) -> Reads {
    Box::new(move |prefetch| {
        let port = Source::of_process(ask.caller.uid, ask.login_uid).port(&host.name);
        ask.ssh
            .iter()
            .for_each(|ssh| prefetch.want::<Ticket>(&TicketId::of_ssh_key(&ssh.key).to_string()));
        let directory = prefetch.directory;
        if let Some(person) = directory
            .hosts
            .get(&host.name)
            .and_then(|it| decision::owner(directory, &ask.caller, it))
        {
            want_streaks(prefetch, &host.name, person, &port);
        }
    })
}

pub(crate) fn of_ticket(gateway: &Gateway, host: &Host, presented: &Presentation) -> Queueing {
    let reads = gateway.store.is_remote().then(|| ticket_reads(host.name.clone(), presented));
    Queueing { reads, ..Queueing::NORMAL }
}

fn ticket_reads(host: HostName, presented: &Presentation) -> Reads {
    let id = presented.ticket.id().to_string();
    let port = presented.source.clone().unwrap_or(ON_THE_HOST).port(&host);
    Box::new(move |prefetch| {
        if let Some(Ticket { person, .. }) = prefetch.follow(&id) {
            prefetch.want::<Notice>(&notice::key_of(&person));
            want_streaks(prefetch, &host, &person, &port);
        }
    })
}

fn want_streaks(prefetch: &mut Prefetch<'_>, host: &HostName, person: &PersonId, port: &Port) {
    Run { host, user: Some(&user_key::of_person(person)), port: Some(port), checker: None }
        .want(prefetch);
}

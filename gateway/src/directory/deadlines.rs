//! What falls due: links, rules, requests and sign-ins that expire, and people to be revalidated (CSC-STD-002-85,
//! section 4.1.5).

use avouch_api::ChangeOptions;
use avouch_policy::{Directory, Record, Standing};
use avouch_protocol::{PersonId, Timestamp};
use avouch_store::{Event, StoreError, Transaction};

use crate::{
    alerts::warnings::warn,
    cluster::clock::Clock,
    directory::{draft::Draft, lookup::about_person},
    error::Result,
    locks::changes::Extent,
    officers::actor::Actor,
    settings::Revalidation,
};

/// Every decision is preceded by this, so none rests on what has expired.
pub(crate) fn expire(transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
    if try_to_expire(transaction)? {
        return Ok(());
    }
    Err(StoreError::Database("the gateway's clock has jumped; see `avouch doctor` there".into()))
}

/// Gives false, and ends nothing, if something has run out by a clock that hosts contradict.
pub(crate) fn try_to_expire(transaction: &mut Transaction<'_>) -> Result<bool, StoreError> {
    let (directory, now) = (transaction.directory(), transaction.now);
    let mut expired = directory.expired(now).peekable();
    if expired.peek().is_none() {
        return Ok(true);
    }
    if transaction.get::<Clock>("")?.is_some_and(|clock| !clock.ends_grants()) {
        return Ok(false);
    }
    let mut draft = Draft::new(&directory, now, &Actor::avouch());
    for record in expired {
        match record {
            Record::Link(link) => {
                draft.remove_link(link.clone());
                draft.follow_groups(&link.person);
            }
            Record::Person(it) => draft.expire_claimed_groups(&it.person),
            Record::Rule(rule) => drop(draft.remove_rule(rule.id)),
            Record::Emergency(it) => draft.end_emergency("emergency expire", it.clone()),
            Record::Request(request) => draft.expire_request(request.clone()),
            Record::SignIns(it) => {
                draft.end_sign_ins(&it.person, "sign-in expire", |it| it.expires <= now);
            }
            _ => {}
        }
    }
    draft.conclude(transaction, &ChangeOptions::default()).map(|_| true)
}

/// It looks at everyone, so it is for a thread on which no login waits.
pub(crate) fn due_for_revalidation(directory: &Directory, now: Timestamp) -> Vec<PersonId> {
    let people =
        directory.people.values().filter(|it| it.details.due.is_some_and(|due| due <= now));
    people.map(|it| it.person.clone()).collect()
}

pub(crate) fn revalidate(
    transaction: &mut Transaction<'_>,
    people: &[PersonId],
    settings: &Revalidation,
) -> Result<(), StoreError> {
    let (directory, now) = (transaction.directory(), transaction.now);
    let mut draft = Draft::new(&directory, now, &Actor::avouch());
    let people = people.iter().filter_map(|id| directory.people.get(id));
    for person in people.filter(|person| person.standing == Standing::Active) {
        let Some(due) = person.details.due.filter(|due| *due <= now) else { continue };
        let (id, sponsor) = (&person.person, person.details.sponsor.as_ref());
        let ask = sponsor.map(|sponsor| format!("ask {sponsor}, and ")).unwrap_or_default();
        let message = format!("{id} is due for revalidation; {ask}run `avouch user revalidate`");
        let alert = Event::alert("revalidation-due", message).about(&about_person(id));
        warn(transaction, &format!("{id}\n{due}"), alert, Timestamp::MAX)?;
        if settings.lock_after.is_some_and(|grace| due + grace <= now)
            && draft.shut_out(id, Standing::Locked, Extent::ENTRY_ONLY).is_ok()
        {
            let message = format!("{id} is locked, because their revalidation is overdue");
            draft
                .events
                .push(Event::alert("revalidation-overdue", message).about(&about_person(id)));
        }
    }
    // An oversight of paperwork must not cost anyone their work.
    let options = ChangeOptions { keep_logins: true, ..ChangeOptions::default() };
    if draft.events.is_empty() { Ok(()) } else { draft.conclude(transaction, &options).map(drop) }
}

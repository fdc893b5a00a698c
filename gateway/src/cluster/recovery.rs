//! What must be given up when the store may be out of date, or someone else may have written to it.

use avouch_policy::{AccessRequest, Emergency, Rank, Record, SignIns, Ticket};
use avouch_store::{Event, StoreError, Transaction, state};
use serde::{Deserialize, Serialize};

use crate::{
    admin::wording::{counted, some_of},
    approvals::change_request::ChangeRequest,
    hosts::invitation::Invitation,
    officers::credentials::{self, Token},
    passwords::records::{Codes, PasswordSite, mark_stolen_passwords},
    serve::web::console_key::SelfSigned,
};

/// From a restore until the gateway first serves.
#[derive(Serialize, Deserialize)]
pub(crate) struct JustRestored;
state!(JustRestored = "just restored");

/// Ends everything that lets its bearer in, or that is about to: any of it may have been used,
/// revoked or forged. Gives a sentence that names it.
pub(crate) fn void_what_was_issued(
    transaction: &mut Transaction<'_>,
) -> Result<String, StoreError> {
    let ended = describe_issued(transaction)?;
    transaction.delete_all::<Ticket>()?;
    transaction.delete_all::<Invitation>()?;
    transaction.delete_all::<ChangeRequest>()?;
    credentials::forget_all(transaction)?;
    let directory = transaction.directory();
    for certificate in directory.emergencies.values().filter(|it| it.ended.is_none()) {
        transaction.set(Emergency { ended: Some(transaction.now), ..certificate.clone() })?;
    }
    for person in directory.people.keys().filter(|it| !directory.sign_ins_of(it).is_empty()) {
        transaction.unset(SignIns { person: person.clone(), all: Vec::new() })?;
    }
    for request in directory.requests.values().filter(|it| it.is_open()) {
        transaction.set(AccessRequest { until: transaction.now, ..request.clone() })?;
    }
    Ok(ended)
}

fn describe_issued(transaction: &mut Transaction<'_>) -> Result<String, StoreError> {
    let (directory, now) = (transaction.directory(), transaction.now);
    let mut parts = Vec::new();
    for (name, token) in transaction.all::<Token>()? {
        let effect =
            if token.role == Rank::Scim { ", without which SCIM locks no leaver" } else { "" };
        parts.push(format!("the token {name}{effect}"));
    }
    let mut invitations = transaction.all::<Invitation>()?;
    invitations.retain(|(_, invitation)| invitation.uses_left > 0 && invitation.expires > now);
    if !invitations.is_empty() {
        let names = some_of(invitations.iter().map(|(_, invitation)| &invitation.name));
        parts.push(format!("the invitations of {names}"));
    }
    let changes = transaction.all::<ChangeRequest>()?;
    let requests = changes.iter().filter(|(_, request)| request.is_open(now)).count()
        + directory.requests.values().filter(|request| request.is_open()).count();
    let sign_ins = directory.people.keys().map(|person| directory.sign_ins_of(person).len()).sum();
    let emergencies = directory.emergencies.values().filter(|one| one.ended.is_none()).count();
    let counts =
        [(requests, "request"), (sign_ins, "sign-in"), (emergencies, "emergency certificate")];
    parts.extend(
        counts.iter().filter(|(count, _)| *count > 0).map(|(count, noun)| counted(*count, noun)),
    );
    parts.push("all console sessions".into());
    Ok(format!("These have ended: {}.", parts.join("; ")))
}

/// The gateway that the backup came from may have served until this one started, and that loss is
/// as much asked for as the rest.
pub(crate) fn finish_restore(transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
    if transaction.get::<JustRestored>("")?.is_some() {
        transaction.delete::<JustRestored>("");
        transaction.resume()?;
    }
    Ok(())
}

/// Hosts may have made accounts that the store has lost, and have yet to say so.
pub(crate) fn skip_uids(transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
    let last = transaction.directory().last_uid_to_skip(transaction.now);
    last.map_or(Ok(()), |last| transaction.set(Record::SpentUids { last }))
}

/// Also what the thief could read. It is for when the stolen key vouches for no row any more.
pub(crate) fn void_after_theft(transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
    void_what_was_issued(transaction)?;
    transaction.delete_all::<Codes>()?;
    transaction.delete_all::<SelfSigned>()?;
    PasswordSite { stolen: transaction.now, ..PasswordSite::of(transaction)? }.keep(transaction);
    mark_stolen_passwords(transaction)?;
    let message = "master.key was stolen, and all that it could read or forge has been ended";
    transaction.record(Event::alert("key-stolen", message.into()));
    Ok(())
}

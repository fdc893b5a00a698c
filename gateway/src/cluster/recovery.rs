//! What must be given up when the store may be out of date, or someone else may have written to it.

use avouch_policy::{AccessRequest, Emergency, SignIns, Ticket};
use avouch_store::{Event, StoreError, Transaction};

use crate::{
    approvals::change_request::ChangeRequest,
    hosts::invitation::Invitation,
    officers::credentials,
    passwords::records::{Codes, PasswordSite, mark_stolen_passwords},
    serve::web::console_key::SelfSigned,
};

/// Ends everything that lets its bearer in, or that is about to: any of it may have been used,
/// revoked or forged.
pub(crate) fn void_what_was_issued(transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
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
    Ok(())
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

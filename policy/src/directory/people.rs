//! Finding people by what providers and sources call them, and their sign-ins and requests.

use avouch_protocol::{PersonId, PublicKey};

use super::{
    Directory,
    records::{Host, Person, Rule},
    requests::{AccessRequest, RequestState},
    sign_ins::SignIn,
};

impl Directory {
    pub fn person_with_subject(&self, issuer: &str, id: &str) -> Option<&Person> {
        let key = (issuer.to_owned(), id.to_owned());
        self.people.get(self.indexes.people_by_subject.get(&key).next()?)
    }

    /// Those whom a source knows by this ID.
    pub fn people_with_source_id(&self, id: &str) -> impl Iterator<Item = &Person> + use<'_> {
        self.indexes.people_by_source_id.get(&id.to_owned()).filter_map(|it| self.people.get(it))
    }

    /// Those with this ID, or whom a source calls this, in any letter case.
    pub fn people_named(&self, name: &str) -> impl Iterator<Item = &Person> + use<'_> {
        self.indexes.people_by_name.get(&name.to_lowercase()).filter_map(|it| self.people.get(it))
    }

    pub fn sign_ins_of(&self, person: &PersonId) -> &[SignIn] {
        self.sign_ins.get(person).map_or(&[], Vec::as_slice)
    }

    pub fn sign_in_with_key(&self, key: &PublicKey) -> Option<(&PersonId, &SignIn)> {
        let person = self.indexes.sign_ins_by_key.get(key).next()?;
        Some((person, self.sign_ins_of(person).iter().find(|it| it.key == *key)?))
    }

    /// Whose the sign-in is, while it lasts.
    pub(crate) fn signed_in(&self, id: u64) -> Option<&PersonId> {
        self.indexes.sign_ins_by_id.get(&id).next()
    }

    pub fn open_requests_of(
        &self,
        person: &PersonId,
    ) -> impl Iterator<Item = &AccessRequest> + use<'_> {
        self.indexes.open_requests.get(person).filter_map(|id| self.requests.get(id))
    }

    /// The approved request by which the rule holds for the person and the host.
    pub fn approval(&self, person: &PersonId, rule: &Rule, host: &Host) -> Option<&AccessRequest> {
        self.open_requests_of(person).find(|it| {
            it.state == RequestState::Approved && it.rule == rule.id && it.host == host.name
        })
    }

    pub(crate) fn is_in_force(&self, rule: &Rule, person: &PersonId, host: &Host) -> bool {
        rule.approvers.is_none() || self.approval(person, rule, host).is_some()
    }
}

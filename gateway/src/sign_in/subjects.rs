//! Which of our people someone is, whom the provider has signed in. A name alone never decides.

use std::collections::BTreeSet;

use avouch_api::{ChangeOptions, Done, Outcome, Perform, UserBind};
use avouch_policy::{
    Contact, Details, Directory, OutsideName, Person, Standing, Subject, decision,
};
use avouch_protocol::{GroupName, PersonId, Refusal};
use avouch_sources::oidc::{Identity, Oidc};

use crate::{
    admin::call::AdminCall,
    directory::{
        draft::Draft,
        lookup::{about_person, find_person},
    },
    error::{Error, Result, ensure},
    officers::actor::Denied,
};

impl Perform<UserBind, Error> for AdminCall {
    async fn perform(&self, UserBind { person, subject, .. }: UserBind) -> Result<Done> {
        let oidc = self.gateway.settings.oidc.as_ref();
        let issuer = oidc
            .ok_or_else(|| Error::Conflict("gateway.toml has no [oidc]".into()))?
            .issuer()
            .to_owned();
        self.edit(ChangeOptions::default(), move |draft| {
            draft.bind(&person, subject.as_ref().map(|subject| (&*issuer, subject.as_str())))?;
            Ok(Outcome::done(format!("Updated {person}.")))
        })
        .await
    }
}

impl Draft {
    /// Finds or makes the person, and gives them the groups that the provider names.
    pub(crate) fn welcome(&mut self, identity: &Identity, settings: &Oidc) -> Result<PersonId> {
        let (directory, subject) =
            (self.directory.clone(), Some((&*identity.issuer, &*identity.subject)));
        let person = match directory.person_with_subject(&identity.issuer, &identity.subject) {
            Some(known) => known.person.clone(),
            None => {
                let known = of_a_source(&directory, identity, settings.trust_names)
                    .map(|it| it.person.clone());
                let made_person = known.is_none();
                let person = known.map_or_else(|| self.add_newcomer(identity), Ok)?;
                self.bind(&person, subject)?;
                self.amend_subject(&person, |it| it.made_person = made_person);
                person
            }
        };
        decision::standing(&self.directory, &person).map_err(Denied)?;
        self.amend_subject(&person, |subject| {
            subject.other_ids =
                identity.ids.iter().filter(|id| **id != subject.id).cloned().collect();
            subject.verified_mail = identity.email.as_ref().and_then(|mail| mail.parse().ok());
        });
        // A provider that leaves the groups out has not said that they are still in them.
        if let Some(names) = &identity.groups {
            self.set_claimed_groups(&person, names);
            let end = self.now + settings.groups_last.max(settings.lifetime);
            self.amend_subject(&person, |subject| {
                subject.groups_end = (!subject.groups.is_empty()).then_some(end)
            });
        }
        Ok(person)
    }

    pub(crate) fn amend_subject(&mut self, id: &PersonId, amend: impl FnOnce(&mut Subject)) {
        let Some(before) = self.directory.people.get(id).cloned() else { return };
        let mut after = before.clone();
        after.subject.as_mut().map(amend);
        if after != before {
            self.set(after);
        }
    }

    /// Someone who has left the provider never signs in again to say so.
    pub(crate) fn expire_claimed_groups(&mut self, id: &PersonId) {
        self.set_claimed_groups(id, &[]);
        self.amend_subject(id, |it| it.groups_end = None);
    }

    fn add_newcomer(&mut self, identity: &Identity) -> Result<PersonId> {
        let Identity { name, subject, full_name, email, .. } = identity;
        let person = name.as_ref().and_then(|it| it.parse::<PersonId>().ok());
        let person = person.ok_or_else(|| {
            Error::Unacceptable(
                "the provider gave no name; an officer can set oidc.name_claim".into(),
            )
        })?;
        if let Some(other) = self.directory.people_named(person.as_str()).next() {
            let why = difference(other, identity).unwrap_or("they have signed in as another");
            let advice =
                format!("the name is {}'s, but {why}; your subject is {subject}", other.person);
            let reason = Refusal::NameInUse;
            return Err(Error::Denied(reason, format!("{advice}: {reason}")));
        }
        let (full_name, contact) = (
            full_name.as_ref().and_then(|it| it.parse().ok()),
            email.as_ref().and_then(|it| it.parse().ok()),
        );
        self.add_person(person.clone(), Details { full_name, contact, ..Details::default() })?;
        let added = find_person(&self.directory, &person)?.clone();
        self.set(Person { outside_name: Some(OutsideName::default()), ..added });
        Ok(person)
    }

    /// `to` is an issuer and a subject. What an earlier one gave them goes.
    pub(crate) fn bind(&mut self, id: &PersonId, to: Option<(&str, &str)>) -> Result<()> {
        if let Some(other) =
            to.and_then(|(issuer, subject)| self.directory.person_with_subject(issuer, subject))
        {
            ensure!(
                other.person == *id,
                Conflict,
                "that subject is {}'s; give them --remove first",
                other.person
            );
            self.amend_subject(id, |it| it.made_person = false);
            return Ok(());
        }
        self.set_claimed_groups(id, &[]);
        self.end_sign_ins(id, "user sign-out", |_| true);
        let before = find_person(&self.directory, id)?.clone();
        let subject = to.map(|(issuer, id)| Subject {
            issuer: issuer.into(),
            id: id.into(),
            other_ids: Vec::new(),
            verified_mail: None,
            groups: BTreeSet::new(),
            groups_end: None,
            made_person: false,
            since: self.now,
        });
        if before.subject != subject {
            self.record("user bind", about_person(id), before.subject.as_ref(), subject.as_ref());
            self.set(Person { subject, ..before });
        }
        Ok(())
    }

    /// A claim fills only the provider's own groups, and an officer's word on a member stands.
    fn set_claimed_groups(&mut self, id: &PersonId, names: &[String]) {
        let subject = self.directory.people.get(id).and_then(|person| person.subject.as_ref());
        let before = subject.map(|subject| subject.groups.clone()).unwrap_or_default();
        let changes = self.events.len();
        let mut claimed = BTreeSet::new();
        for name in names.iter().flat_map(|name| name.parse::<GroupName>()) {
            // One whose name an officer could not give is passed over.
            if !self.directory.groups.contains_key(&name)
                && self.add_group_for(&name, true).is_err()
            {
                continue;
            }
            let group = self.directory.groups.get(&name);
            if !group.is_some_and(|group| group.by_claim && !group.kept_out.contains(id)) {
                continue;
            }
            if !self.directory.is_member(id, &name) {
                self.set_member(&name, id, true);
                claimed.insert(name);
            } else if before.contains(&name) {
                claimed.insert(name);
            }
        }
        for name in before.difference(&claimed) {
            let is_sources =
                self.directory.groups.get(name).is_some_and(|group| group.source_id.is_some());
            if !is_sources && self.directory.is_member(id, name) {
                self.set_member(name, id, false);
            }
        }
        self.amend_subject(id, |it| it.groups = claimed);
        if self.events.len() > changes {
            self.follow_groups(id);
        }
    }
}

/// What a source says of someone, besides their name.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    /// LDAP's ID for the entry, which a provider may or may not use.
    pub(crate) id: Option<&'a str>,
    /// What SCIM says that the provider calls them.
    pub(crate) external_id: Option<&'a str>,
    pub(crate) contact: Option<&'a Contact>,
}

impl Entry<'_> {
    /// Why it is not the one whom the provider knows by these IDs and this verified address.
    fn differs(self, ids: &[&str], mail: Option<&str>) -> Option<&'static str> {
        if self.id.into_iter().chain(self.external_id).any(|id| ids.contains(&id)) {
            return None;
        }
        match (self.external_id, self.contact, mail) {
            (Some(_), ..) => Some("SCIM knows them by another ID"),
            (_, _, None) => Some("the provider has verified no mail address"),
            (_, Some(ours), Some(theirs)) if is_same_text(ours.as_str(), theirs) => None,
            _ => Some("their source has another mail address for them, or none"),
        }
    }
}

/// Whether a source's entry, of the same name, is this person whom no source keeps yet. `adopts` takes
/// an officer's word for the name, and never the person's own.
pub(crate) fn is_same_person(known: &Person, entry: Entry<'_>, adopts: bool) -> bool {
    let Some(subject) = known.subject.as_ref().filter(|subject| subject.made_person) else {
        return adopts;
    };
    let ids: Vec<_> = subject.other_ids.iter().chain([&subject.id]).map(String::as_str).collect();
    entry.differs(&ids, subject.verified_mail.as_ref().map(|mail| mail.as_str())).is_none()
}

/// Why someone who signs in under the person's name is not shown to be them.
fn difference(person: &Person, identity: &Identity) -> Option<&'static str> {
    let Some(source) = &person.source else { return Some("nothing else says that you are them") };
    let entry = Entry {
        id: Some(&source.id),
        external_id: source.external_id.as_deref(),
        contact: person.details.contact.as_ref(),
    };
    let ids: Vec<_> = identity.ids.iter().map(String::as_str).collect();
    entry.differs(&ids, identity.email.as_deref())
}

pub(crate) fn is_same_text(one: &str, other: &str) -> bool {
    one.to_lowercase() == other.to_lowercase()
}

/// By the source's ID for them, or else by its name and its mail address for them together.
fn of_a_source<'a>(
    directory: &'a Directory,
    identity: &Identity,
    trusts_names: bool,
) -> Option<&'a Person> {
    let agrees = |person: &&Person| {
        let names = person.source.as_ref().zip(identity.name.as_ref());
        names.is_some_and(|(source, name)| is_same_text(source.name.as_str(), name))
            && (trusts_names || difference(person, identity).is_none())
    };
    let by_id = identity.ids.iter().flat_map(|id| directory.people_with_source_id(id));
    let by_name = identity.name.iter().flat_map(|name| directory.people_named(name)).filter(agrees);
    best_unbound(by_id).or_else(|| best_unbound(by_name))
}

/// Of two with one name or ID, the other has left.
fn best_unbound<'a>(people: impl Iterator<Item = &'a Person>) -> Option<&'a Person> {
    let unbound = people.filter(|person| person.subject.is_none());
    unbound.min_by_key(|person| person.standing != Standing::Active)
}

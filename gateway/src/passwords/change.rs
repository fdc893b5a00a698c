//! From a permit to a new password (CSC-STD-002-85, section 4.2.2).

use std::sync::Arc;

use avouch_password::{Language, Life, Policy, Stored};
use avouch_policy::{Directory, Host, Rank, decision};
use avouch_protocol::{
    Account, Digest, Id, PersonId, Refusal, Span, Timestamp,
    secrets::{Offer, Password, Verdict},
};
use avouch_store::{Event, Kind, state};
use serde::{Deserialize, Serialize};

use crate::{
    gateway::Gateway,
    passwords::{pool::PoolCaller, records::PasswordEntry},
    serve::agents::call::{AgentCall, CallError, Queueing, in_transaction},
};

const TIME_TO_LEARN: Span = Span::minutes(10);

/// Each try at a chosen password is compared with the earlier ones, and so is a guess at them.
const TRIES: u8 = 3;

/// Leave to replace one password, on one host.
#[derive(Serialize, Deserialize)]
struct Permit {
    person: PersonId,
    /// The life of the password that was shown, so that a reset or a compromise voids the permit.
    of: (Timestamp, bool),
    ends: Timestamp,
    /// A keyed digest of the password that was offered.
    offered: Option<Digest>,
    tries: u8,
}
state!(Permit = "permit");

pub(crate) async fn change_password(
    gateway: &Arc<Gateway>,
    host: &Host,
    id: Id,
    account: Account,
    password: Option<Password>,
) -> Result<Verdict, Refusal> {
    let (held, caller) = (account.clone(), PoolCaller::Known(host.id));
    let (permit, entry) =
        in_transaction(gateway, host, Queueing::NORMAL, move |call| call.use_permit(id, &held))
            .await?;
    let policy = policy_for(gateway, &gateway.store.directory(), &permit.person);
    let new = match (password, policy) {
        (None, _) => Err("abandoned"),
        (Some(password), _) if permit.offered == Some(digest_of(gateway, &password)) => {
            Ok(password)
        }
        (Some(password), Some(policy)) if permit.tries <= TRIES => {
            let reasons =
                objections(gateway, (caller, &permit.person), entry, policy, &password).await?;
            if !reasons.is_empty() {
                return Ok(Verdict::Unfit { reasons });
            }
            Ok(password)
        }
        (Some(_), _) => Err("mistyped"),
    };
    let stored = match new {
        Ok(password) => Ok(gateway.protect(caller, &permit.person, password).await?),
        Err(reason) => Err(reason),
    };
    in_transaction(gateway, host, Queueing::NORMAL, move |call| {
        call.end_change(id, &account, stored)
    })
    .await
}

async fn objections(
    gateway: &Gateway,
    (caller, person): (PoolCaller, &PersonId),
    entry: PasswordEntry,
    policy: Policy,
    password: &Password,
) -> Result<Vec<String>, Refusal> {
    let judged = password.clone();
    let reasons = gateway.pool.run(caller, move || Some(policy.judge(&judged).reasons)).await?;
    for old in entry.stored.into_iter().chain(entry.earlier).filter(|_| reasons.is_empty()) {
        if gateway.matches(caller, person.as_str(), old, password.clone()).await? {
            return Ok(vec!["You have used that password before. Choose a new one.".into()]);
        }
    }
    Ok(reasons)
}

fn policy_for(gateway: &Gateway, directory: &Directory, person: &PersonId) -> Option<Policy> {
    let settings = &gateway.settings.passwords;
    let accounts = directory.links_of(person).map(|link| link.accounts.name.to_string());
    let full_name = directory.people.get(person).and_then(|it| it.details.full_name.as_ref());
    Some(Policy {
        profile: settings.profile?,
        minimum: settings.minimum,
        dictionary: settings.dictionary,
        is_officer: directory
            .roles
            .values()
            .any(|it| it.person == *person && it.role == Rank::Officer),
        accounts: accounts.chain([person.to_string()]).collect(),
        full_name: full_name.map(ToString::to_string).unwrap_or_default(),
    })
}

fn digest_of(gateway: &Gateway, offered: &Password) -> Digest {
    gateway.store.key("avouch offered password 1").digest(offered.expose())
}

fn rules_digest(gateway: &Gateway) -> Option<Digest> {
    Some(Digest::of(&[gateway.settings.passwords.rules.as_bytes()]))
}

impl AgentCall<'_, '_> {
    pub(crate) fn permit(&mut self, person: &PersonId, entry: &PasswordEntry) -> Id {
        let (id, ends) = (Id::random(), self.transaction.now + TIME_TO_LEARN);
        let of = (entry.life.set, entry.life.is_compromised);
        let permit = Permit { person: person.clone(), of, ends, offered: None, tries: 0 };
        self.transaction.put(&self.permit_key(id), &permit, ends);
        id
    }

    pub(crate) fn offer(&mut self, id: Id, account: &Account) -> Result<Verdict, CallError> {
        let (gateway, (mut permit, entry)) = (self.gateway, self.find_permit(id, account)?);
        let password = gateway.settings.generate_password();
        permit.offered = Some(digest_of(gateway, &password));
        self.transaction.put(&self.permit_key(id), &permit, permit.ends);
        let rules =
            Some(gateway.settings.passwords.rules.clone()).filter(|rules| !rules.is_empty());
        Ok(Verdict::Offer(Offer {
            password,
            or_chosen: policy_for(gateway, self.directory, &permit.person)
                .map(|it| it.describe(Language::En)),
            rules: rules.filter(|_| entry.accepted != rules_digest(gateway)),
            label: entry.label.map(|label| label.to_string()),
        }))
    }

    fn use_permit(
        &mut self,
        id: Id,
        account: &Account,
    ) -> Result<(Permit, PasswordEntry), CallError> {
        let (mut permit, entry) = self.find_permit(id, account)?;
        permit.tries = permit.tries.saturating_add(1);
        self.transaction.put(&self.permit_key(id), &permit, permit.ends);
        Ok((permit, entry))
    }

    fn end_change(
        &mut self,
        id: Id,
        account: &Account,
        new: Result<Stored, &str>,
    ) -> Result<Verdict, CallError> {
        let (Permit { person, .. }, mut entry) = self.find_permit(id, account)?;
        self.transaction.delete::<Permit>(&self.permit_key(id));
        let (name, host) = (Some(account.name.clone()), Some(self.host.name.clone()));
        let about = Event {
            person: Some(person.clone()),
            account: name,
            host,
            ..Event::of(Kind::Password)
        };
        self.record_change(about.clone(), new.as_ref().err().copied());
        let Ok(stored) = new else { return Ok(Verdict::Wrong) };

        let rules = rules_digest(self.gateway);
        if std::mem::replace(&mut entry.accepted, rules) != rules
            && !self.gateway.settings.passwords.rules.is_empty()
        {
            let after = Some(serde_json::json!({ "rules": rules }));
            self.transaction.record(Event { action: Some("accept rules".into()), after, ..about });
        }
        let life = Life { set: self.transaction.now, ..Life::default() };
        entry.replace(Some(stored), life, self.gateway.settings.passwords.history);
        entry.keep(self.transaction, &person);
        Ok(Verdict::Done)
    }

    /// A change is audited whether or not it succeeds.
    pub(crate) fn record_change(&mut self, about: Event, failure: Option<&str>) {
        let action = Some(if failure.is_some() { "change failed" } else { "change" }.into());
        self.transaction.record(Event { action, reason: failure.map(Into::into), ..about });
    }

    fn find_permit(
        &mut self,
        id: Id,
        account: &Account,
    ) -> Result<(Permit, PasswordEntry), CallError> {
        let (person, entry) = self.password_holder(account)?.ok_or(Refusal::NoPassword)?;
        decision::standing(self.directory, person)?;
        let fits = |it: &Permit| {
            it.person == *person && it.of == (entry.life.set, entry.life.is_compromised)
        };
        let permit = self.transaction.get(&self.permit_key(id))?.filter(fits);
        Ok((permit.ok_or(Refusal::PermitEnded)?, entry))
    }

    fn permit_key(&self, id: Id) -> String {
        Digest::of(&[&self.host.id.0, &id.0]).to_string()
    }
}

//! SCIM as a source: a provider's users and groups become ours, by the steps of a sync.

pub(crate) mod groups;
pub(crate) mod http;
pub(crate) mod stored;
pub(crate) mod users;

use std::sync::Arc;

use avouch_api::{ChangeOptions, ChangeRow, Outcome};
use avouch_policy::Rank;
use avouch_protocol::{Id, Refusal};
use avouch_sources::scim::{self, Attributes, Error as ScimError, Kind, Query};
use avouch_store::{Transaction, Urgency};
use serde_json::Value;

use crate::{
    admin::{call::AdminCall, wording::counted},
    directory::draft::Draft,
    error::{Error, Result},
    gateway::Gateway,
    officers::actor::{Actor, Denied},
    scim::stored::Stored,
    sync::hold,
};

/// One request under a SCIM token.
pub(crate) struct ScimCall {
    gateway: Arc<Gateway>,
    actor: Actor,
    /// The URL under which the client finds resources.
    base: String,
}

pub(crate) enum ScimChange {
    Create(Value),
    Replace(String, Value),
    Patch(String, Value),
    Delete(String),
}

impl ScimCall {
    pub(crate) async fn new(gateway: Arc<Gateway>, actor: Actor, base: String) -> Result<Self> {
        let directory = gateway.store.current_directory().await?;
        check(&actor, &directory)?;
        Ok(Self { gateway, actor, base })
    }

    pub(crate) async fn get(&self, kind: Kind, id: &str) -> Result<Value> {
        let stored: Option<Stored> = self.gateway.store.get(stored::key(kind, id)).await?;
        Ok(stored.ok_or_else(ScimError::not_found)?.shown(kind, id, &self.base))
    }

    /// Only a search by name or by ID has an index.
    pub(crate) async fn search(&self, kinds: &[Kind], query: &Query) -> Result<Value> {
        let (store, mut total, mut page) = (&self.gateway.store, 0, Vec::new());
        for &kind in kinds {
            let mut consider = |id: &str, stored: Stored| {
                let shown = stored.shown(kind, id, &self.base);
                if query.filter.matches(&shown) {
                    total += 1;
                    page.extend(query.is_on_page(total).then_some(shown));
                }
            };
            let only = match query.filter.demands(kind.name_attribute()) {
                Some(name) => Some(
                    store
                        .get(stored::name_key(kind, name))
                        .await?
                        .map_or(String::new(), |stored::Named(id)| id),
                ),
                None => query.filter.demands("id").map(Into::into),
            };
            let start = stored::key(kind, "");
            match only {
                Some(id) => store
                    .get(stored::key(kind, &id))
                    .await?
                    .into_iter()
                    .for_each(|it| consider(&id, it)),
                None => {
                    store
                        .scan(|key, it| key.strip_prefix(&start).map_or((), |id| consider(id, it)))
                        .await?
                }
            }
        }
        Ok(query.page(total, page))
    }

    /// Gives the resource as it now is, unless it is gone.
    pub(crate) async fn change(&self, kind: Kind, change: ScimChange) -> Result<Option<Value>> {
        if kind == Kind::User {
            self.bar_leaver(&change).await?;
        }
        let (gateway, actor, base) = (self.gateway.clone(), self.actor.clone(), self.base.clone());
        let job = move |transaction: &mut Transaction<'_>| {
            check(&actor, &transaction.directory())?;
            let (id, before, wanted) = read(transaction, kind, change)?;
            if let Some(name) = wanted.as_ref().map(|it| stored::name_of(kind, it))
                && transaction
                    .get(&stored::name_key(kind, name))?
                    .is_some_and(|stored::Named(other)| other != id)
            {
                return Err(ScimError::taken(format!(
                    "another resource has that {}",
                    kind.name_attribute()
                ))
                .into());
            }
            let mut draft = Draft::new(&transaction.directory(), transaction.now, &actor);
            let mut after = wanted.map(|it| Stored::after(before.as_ref(), it, transaction.now));
            match kind {
                Kind::User => users::change(&mut draft, &gateway.settings, &id, after.as_ref())?,
                Kind::Group => groups::change(
                    &mut draft,
                    &gateway.settings,
                    &id,
                    before.as_ref(),
                    after.as_mut(),
                )?,
            }

            if kind == Kind::User && after.is_none() {
                groups::forget_member(transaction, &id)?;
            }
            stored::replace(transaction, (kind, &id), before.as_ref(), after.as_ref());
            draft.conclude(transaction, &ChangeOptions::default())?;
            Ok(after.map(|it| it.shown(kind, &id, &base)))
        };
        self.gateway.store.write_with(Urgency::Low, job).await
    }

    /// A leaver's lock has a commit of its own, so that it stands even if the request is refused.
    async fn bar_leaver(&self, change: &ScimChange) -> Result<()> {
        let (id, is_deleted) = match change {
            ScimChange::Delete(id) => (id.clone(), true),
            ScimChange::Replace(id, body) | ScimChange::Patch(id, body) if scim::disables(body) => {
                (id.clone(), false)
            }
            _ => return Ok(()),
        };
        let store = &self.gateway.store;
        loop {
            let (actor, id) = (self.actor.clone(), id.clone());
            let job = move |transaction: &mut Transaction<'_>| {
                check(&actor, &transaction.directory())?;
                users::bar(transaction, &actor, &id, is_deleted)
            };
            match store.write_with(Urgency::Critical, job).await {
                Err(Error::Store(_)) if store.is_full() && store.draw_on_reserve() => {}
                result => return result,
            }
        }
    }
}

/// Locks those whose locks wait for an officer, or with `dry_run` shows that.
pub(crate) async fn lock_held(call: &AdminCall, dry_run: bool) -> Result<Outcome<ChangeRow>> {
    call.change(move |change| {
        let options = ChangeOptions { dry_run, ..ChangeOptions::default() };
        let mut draft = Draft::new(change.directory, change.transaction.now, change.actor);
        let count = hold::lock_held(&mut draft);
        let outcome = if dry_run {
            draft.preview().noting(format!(
                "With --force, it would apply SCIM's {}.",
                counted(count, "held lock")
            ))
        } else {
            hold::release(change.transaction);
            change.transaction.record(change.actor.did("scim release"));
            Outcome::done(format!("Applied SCIM's {}.", counted(count, "held lock")))
        };
        Ok(draft.conclude(change.transaction, &options)?.added_to(outcome, &options))
    })
    .await
}

/// The token works only while its maker is an officer.
fn check(actor: &Actor, directory: &avouch_store::Snapshot) -> Result<(), Denied> {
    actor.rank(directory).map_err(Denied)?;
    if actor.ceiling == Rank::Scim && actor.is_backed(directory) {
        Ok(())
    } else {
        Err(Denied(Refusal::NoRole))
    }
}

/// The resource's ID, what it was, and what it is to be.
fn read(
    transaction: &mut Transaction<'_>,
    kind: Kind,
    change: ScimChange,
) -> Result<(String, Option<Stored>, Option<Attributes>)> {
    let id = match &change {
        ScimChange::Create(body) => {
            return Ok((Id::random().to_string(), None, Some(scim::read(kind, body)?)));
        }
        ScimChange::Replace(id, _) | ScimChange::Patch(id, _) | ScimChange::Delete(id) => {
            id.clone()
        }
    };
    let before: Stored =
        transaction.get(&stored::key(kind, &id))?.ok_or_else(ScimError::not_found)?;
    let wanted = match &change {
        ScimChange::Create(body) | ScimChange::Replace(_, body) => Some(scim::read(kind, body)?),
        ScimChange::Patch(_, body) => Some(scim::patch(kind, before.attributes.clone(), body)?),
        ScimChange::Delete(_) => None,
    };
    Ok((id, Some(before), wanted))
}

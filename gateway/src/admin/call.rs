//! One operation of one caller, and the transaction in which it changes something.

use std::sync::Arc;

use anyhow::Result;
use avouch_policy::Rank;
use avouch_store::{Event, Snapshot, Store, Transaction, Urgency};
use serde::Serialize;

use crate::{
    admin::{options::ChangeOptions, outcome::Outcome},
    approvals::second_officer::Scrutiny,
    directory::{consequences::DRY_RUN, draft::Draft},
    gateway::Gateway,
    officers::actor::Actor,
};

/// One command of one caller who is allowed to give it. Only [`Gateway::execute`] makes one.
pub(crate) struct AdminCall {
    pub(crate) gateway: Arc<Gateway>,
    /// The gateway's. If the caller is root, it works in a halt too.
    pub(crate) store: Arc<Store>,
    pub(crate) actor: Actor,
    pub(crate) needs: Rank,
    pub(crate) urgency: Urgency,
    /// Present if its change may have to wait for a second officer.
    pub(crate) scrutiny: Option<Arc<Scrutiny>>,
    /// With every change that was acknowledged before the command came.
    pub(crate) directory: Arc<Snapshot>,
}

impl AdminCall {
    /// Permission is checked again, since a lock may have come between.
    pub(crate) async fn change(
        &self,
        change: impl FnOnce(&mut Change<'_, '_>) -> Result<Outcome> + Send + 'static,
    ) -> Result<Outcome> {
        let (actor, needs, scrutiny) = (self.actor.clone(), self.needs, self.scrutiny.clone());
        let job = move |transaction: &mut Transaction<'_>| {
            let directory = &*transaction.directory();
            actor.must_be(needs, directory)?;
            let change = |transaction: &mut Transaction<'_>| {
                change(&mut Change { transaction, directory, actor: &actor })
            };
            match scrutiny {
                Some(scrutiny) => scrutiny.apply(transaction, &actor, change),
                None => change(transaction).map(Ok),
            }
        };
        Ok(self.store.write_with(self.urgency, job).await??)
    }
}

/// One change, inside its transaction. An error undoes all of it.
pub(crate) struct Change<'a, 't> {
    pub(crate) transaction: &'a mut Transaction<'t>,
    /// As it was before the change.
    pub(crate) directory: &'a Snapshot,
    pub(crate) actor: &'a Actor,
}

impl Change<'_, '_> {
    /// Records who did what. `about` names the person or host under which it is to be found.
    pub(crate) fn record(
        &mut self,
        action: &str,
        about: Event,
        before: Option<impl Serialize>,
        after: Option<impl Serialize>,
    ) {
        self.transaction.record(self.actor.changed(action, &about, before, after));
    }
}

impl AdminCall {
    /// Makes a change, or with `dry_run` only shows it.
    pub(crate) async fn edit(
        &self,
        options: ChangeOptions,
        edit: impl FnOnce(&mut Draft) -> Result<Outcome> + Send + 'static,
    ) -> Result<Outcome> {
        self.change(move |change| {
            let mut draft = Draft::new(change.directory, change.transaction.now, change.actor);
            draft.reason = options.why.reason.clone();
            let mut outcome = edit(&mut draft)?;
            if options.dry_run {
                outcome = draft.preview().noting(DRY_RUN);
            }
            let consequences = draft.conclude(change.transaction, &options)?;
            Ok(consequences.added_to(outcome, &options))
        })
        .await
    }
}

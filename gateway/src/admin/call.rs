//! One operation of one caller, and the transaction in which it changes something.

use std::sync::Arc;

use avouch_api::{ChangeOptions, Command, Outcome, Why};
use avouch_policy::Rank;
use avouch_protocol::{PersonId, Refusal};
use avouch_store::{Event, Snapshot, Store, Transaction, Urgency};
use serde::Serialize;
use serde_json::Value;

use crate::{
    approvals::second_officer::{Proposal, Trial, confirm_approvers},
    directory::{consequences::DRY_RUN, draft::Draft},
    error::{Error, Result},
    gateway::Gateway,
    officers::actor::{Actor, Denied},
};

/// One command of one caller who is allowed to give it. Each operation implements
/// [`avouch_api::Perform`] for it, in its feature's folder.
#[derive(Clone)]
pub(crate) struct AdminCall {
    pub(crate) gateway: Arc<Gateway>,
    /// The gateway's. If the caller is root, it works in a halt too.
    pub(crate) store: Arc<Store>,
    pub(crate) actor: Actor,
    /// The caller's, when the command came.
    pub(crate) rank: Rank,
    pub(crate) needs: Rank,
    pub(crate) urgency: Urgency,
    /// Present if its change may have to wait for a second officer.
    pub(crate) proposal: Option<Arc<Proposal>>,
    /// With every change that was acknowledged before the command came.
    pub(crate) directory: Arc<Snapshot>,
}

/// One change, inside its transaction. An error undoes all of it.
pub(crate) struct Change<'a, 't> {
    pub(crate) transaction: &'a mut Transaction<'t>,
    /// As it was before the change.
    pub(crate) directory: &'a Snapshot,
    pub(crate) actor: &'a Actor,
    /// What an approval must cover besides the command, and the records that it writes.
    pub(crate) rests_on: Value,
}

impl AdminCall {
    /// Every change by an officer goes through here.
    pub(crate) async fn change<T: Send + 'static>(
        &self,
        make: impl FnOnce(&mut Change<'_, '_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let Self { actor, needs, proposal, .. } = self.clone();
        let job = move |transaction: &mut Transaction<'_>| -> Result<Result<T>> {
            // A lock may have come since the command did.
            let before = transaction.directory();
            actor.must_be(needs, &before)?;

            let savepoint = proposal.as_ref().map(|_| transaction.savepoint());
            let mut change =
                Change { transaction, directory: &before, actor: &actor, rests_on: Value::Null };
            let made = make(&mut change)?;
            let Some((proposal, savepoint)) = proposal.zip(savepoint) else { return Ok(Ok(made)) };

            let trial = Trial::of(&change)?;
            if !proposal.let_through(&trial, &mut change)? {
                // The request is committed in the change's place.
                change.transaction.roll_back(savepoint);
                let request = proposal.ask(&trial, &mut change)?;
                return Ok(Err(Error::Waiting(request.into())));
            }
            confirm_approvers(&trial, &mut change)?;
            Ok(Ok(made))
        };
        self.store.write_with(self.urgency, job).await?
    }

    /// The same call, with a default that depends on the moment written into its command. A second
    /// officer then approves that value, and not a later one.
    pub(crate) fn asking_for(&self, command: &Command) -> Self {
        let proposal = self.proposal.as_ref().map(|_| Arc::new(Proposal::of(command)));
        Self { proposal, ..self.clone() }
    }

    /// A change of the directory, which may end logins. With `dry_run` it is only shown.
    pub(crate) async fn edit<Row: Send + 'static>(
        &self,
        options: ChangeOptions,
        edit: impl FnOnce(&mut Draft) -> Result<Outcome<Row>> + Send + 'static,
    ) -> Result<Outcome<Row>> {
        self.change(move |change| {
            let mut draft = change.draft(&options.why);
            let mut outcome = edit(&mut draft)?;
            if options.dry_run {
                outcome = draft.preview().noting(DRY_RUN);
            }
            let consequences = draft.conclude(change.transaction, &options)?;
            Ok(consequences.added_to(outcome, &options))
        })
        .await
    }

    /// Whom a listing is to be about. Someone without a role sees only themselves.
    pub(crate) fn confine(&self, asked: Option<PersonId>) -> Result<Option<PersonId>> {
        if self.rank >= Rank::Auditor {
            return Ok(asked);
        }
        match self.actor.person() {
            Some(own) if asked.as_ref().is_none_or(|asked| asked == own) => Ok(Some(own.clone())),
            _ => Err(Denied(Refusal::NoRole).into()),
        }
    }
}

impl Change<'_, '_> {
    /// An empty draft of the directory, whose events give this reason.
    pub(crate) fn draft(&self, why: &Why) -> Draft {
        let mut draft = Draft::new(self.directory, self.transaction.now, self.actor);
        draft.reason = why.reason.clone();
        draft
    }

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

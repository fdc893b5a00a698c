//! Checks a command against its declaration, and hands it to its function.

use std::sync::Arc;

use avouch_api::{Approval, Command, Effect, Outcome};
use avouch_store::{Event, Kind, Transaction, Urgency};
use futures_util::future::BoxFuture;

use crate::{
    admin::call::AdminCall,
    approvals::second_officer::Proposal,
    directory::deadlines::expire,
    error::{Error, Result},
    gateway::Gateway,
    officers::actor::Actor,
};

/// It is boxed, since an approval executes the command that was approved.
pub(crate) fn execute<'a>(
    gateway: &'a Arc<Gateway>,
    actor: &'a Actor,
    command: Command,
) -> BoxFuture<'a, Result<Outcome>> {
    Box::pin(async move {
        command.check()?;
        match run_despite_full_disk(gateway, actor, command).await {
            Err(Error::Waiting(request)) => Ok(request.into_json()),
            Err(Error::Denied(reason, why)) => {
                let refused = Event::of(Kind::Refused).because(reason);
                let person = actor.person().cloned();
                gateway.refusal_counter.count(Event { person, origin: actor.origin(), ..refused });
                Err(Error::Denied(reason, why))
            }
            outcome => outcome,
        }
    })
}

async fn run_despite_full_disk(
    gateway: &Arc<Gateway>,
    actor: &Actor,
    command: Command,
) -> Result<Outcome> {
    if command.declaration().effect != Effect::ShutsOut {
        return run(gateway, actor, command, Urgency::Normal).await;
    }
    loop {
        match run(gateway, actor, command.clone(), Urgency::Critical).await {
            Err(Error::Store(_)) if gateway.store.is_full() && gateway.store.draw_on_reserve() => {}
            outcome => return outcome,
        }
    }
}

async fn run(
    gateway: &Arc<Gateway>,
    actor: &Actor,
    command: Command,
    urgency: Urgency,
) -> Result<Outcome> {
    let store = if actor.is_owner() {
        Arc::new(gateway.store.despite_halt())
    } else {
        gateway.store.clone()
    };
    let catch_up =
        |transaction: &mut Transaction<'_>| expire(transaction).map(|()| transaction.directory());
    let directory = store.write_with(urgency, catch_up).await?;
    let needs = command.declaration().who.needs(actor.ceiling, actor.is_delegated);
    let rank = actor.must_be(needs, &directory)?;
    let may_wait = directory.second_officer.is_on && command.approval() != Approval::Never;
    let call = AdminCall {
        gateway: gateway.clone(),
        store,
        actor: actor.clone(),
        rank,
        needs,
        urgency,
        proposal: may_wait.then(|| Arc::new(Proposal::of(&command))),
        directory,
    };
    command.perform_by(&call).await
}

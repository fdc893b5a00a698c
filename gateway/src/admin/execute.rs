//! Checks a command against its declaration, and hands it to its function.

use std::sync::Arc;

use avouch_api::{Approval, Command, Effect, Outcome};
use avouch_protocol::Span;
use avouch_store::{Event, Kind, Transaction, Urgency};
use futures_util::future::BoxFuture;
use tokio::time::timeout;

use crate::{
    admin::call::AdminCall,
    approvals::second_officer::Proposal,
    directory::deadlines::{expire, try_to_expire},
    error::{Error, Result},
    gateway::Gateway,
    officers::actor::Actor,
};

/// For the first word from the store. No transaction may take longer.
const PATIENCE: Span = Span::seconds(60);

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
    let is_owner = actor.is_owner();
    let catch_up = move |transaction: &mut Transaction<'_>| {
        // Root's rights rest on nothing that expires.
        if is_owner { try_to_expire(transaction).map(drop) } else { expire(transaction) }?;
        Ok::<_, Error>(transaction.directory())
    };
    let stuck = |_| {
        Error::Unavailable(format!("the store has not answered for {PATIENCE}; check its disk"))
    };
    let directory = timeout(PATIENCE.duration(), store.write_with(urgency, catch_up))
        .await
        .map_err(stuck)??;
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

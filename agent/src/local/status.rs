//! How the agent is doing, and what to do about it.

use std::time::Duration;

use avouch_protocol::{
    Span,
    local::Status,
    wire::{Reply, Request},
};
use tokio::time::timeout;

use crate::{daemon::Agent, uplink::Need};

/// Beyond this, sshd may find a ticket not yet valid, or no longer.
const MAX_CLOCK_OFFSET: Span = Span::minutes(5);

/// A change that is on its way is worth this short wait.
const SETTLING: Duration = Duration::from_millis(500);

pub(super) async fn of(agent: &Agent) -> Status {
    let in_step = in_step(agent).await;
    let (identity, connection) = (agent.state.known().identity, agent.uplink.current());
    let clock_offset = agent.uplink.clock_offset();
    let problem = (agent.renewal.refusal().map(|refusal| format!("cannot renew: {refusal}")))
        .or_else(|| agent.uplink.trouble().map(|trouble| trouble.to_string()))
        .or(in_step.clone().err())
        .or_else(|| agent.store.error().map(|error| format!("cannot save the spool: {error}")))
        .or_else(|| clock_problem(clock_offset));
    Status {
        host: identity.credentials.name.clone(),
        ready: in_step.is_ok(),
        gateway: connection.as_ref().map(|connection| connection.gateway.clone()),
        transport: connection.as_ref().map(|connection| connection.transport.name().into()),
        clock_offset,
        expires: identity.credentials.expires,
        spooled: agent.spool.len() as u64,
        problem,
    }
}

/// Whether a gateway agrees, just now, that the views in force are its own.
async fn in_step(agent: &Agent) -> Result<(), String> {
    let behind = || "the gateway's latest view is not applied yet".to_owned();
    let held = timeout(SETTLING, agent.state.applied()).await.map_err(|_| behind())?;
    let held = held.map_err(|error| format!("cannot update the agent's files: {error}"))?;
    match agent.uplink.ask(Need::Optional, Request::Compare(held)).await {
        Reply::View { fleet: None, host: None } => Ok(()),
        Reply::View { .. } => Err(behind()),
        other => Err(other.into_refusal().to_string()),
    }
}

pub(crate) fn clock_problem(offset: Span) -> Option<String> {
    let side = if offset > Span::ZERO { "ahead of" } else { "behind" };
    let seconds = (offset.abs().millis() + 500) / 1000;
    (offset.abs() > MAX_CLOCK_OFFSET).then(|| {
        format!("this host's clock is {seconds} s {side} the gateway's; set it, and run NTP")
    })
}

//! How the agent is doing, and what to do about it.

use std::time::Duration;

use avouch_protocol::{
    Span,
    local::Status,
    wire::{Reply, Request},
};
use tokio::time::timeout;

use crate::{agent::Agent, uplink::GatewayNeed};

/// Beyond this, sshd may find a ticket not yet valid, or no longer.
const MAX_CLOCK_OFFSET: Span = Span::minutes(5);

/// A change that is on its way is worth this short wait.
const SETTLING: Duration = Duration::from_millis(500);

/// Root's question has the host's files looked at anew, which may mean asking sshd.
const LOOKING: Duration = Duration::from_secs(10);

pub(super) async fn of(agent: &Agent, is_for_root: bool) -> Status {
    if is_for_root {
        agent.state.reapply();
        let _ = timeout(LOOKING, agent.state.applied()).await;
    }
    let in_step = in_step(agent).await;
    let (identity, connection) = (agent.state.known().identity, agent.uplink.current());
    let clock_offset = agent.uplink.clock_offset();
    let problem = (agent.renewal.refusal().map(|refusal| format!("cannot renew: {refusal}")))
        .or_else(|| agent.uplink.failure().map(|trouble| trouble.to_string()))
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
    let mut changes = agent.state.changes();
    match compare(agent).await {
        Ok(false) if timeout(SETTLING, changes.changed()).await.is_ok() => compare(agent).await,
        compared => compared,
    }?
    .then_some(())
    .ok_or("the gateway's latest view is not applied yet".into())
}

async fn compare(agent: &Agent) -> Result<bool, String> {
    let Ok(held) = timeout(SETTLING, agent.state.applied()).await else { return Ok(false) };
    let held = held.map_err(|error| format!("cannot update the agent's files: {error}"))?;
    if let Some(connection) = agent.uplink.current() {
        let _ = timeout(SETTLING, agent.describe(&connection)).await;
    }
    match agent.uplink.ask(GatewayNeed::Optional, Request::Compare(held)).await {
        Reply::View { fleet: None, host: None, .. } => Ok(true),
        Reply::View { .. } | Reply::Differences { .. } => Ok(false),
        other => Err(other.into_refusal().to_string()),
    }
}

pub(crate) fn clock_problem(offset: Span) -> Option<String> {
    let side = if offset > Span::ZERO { "ahead of" } else { "behind" };
    let seconds = (offset.abs().millis() + 500) / 1000;
    (offset.abs() > MAX_CLOCK_OFFSET).then(|| {
        format!("this host's clock is {seconds} s {side} the gateway's, so it gets no logins by ticket; set it, and run NTP")
    })
}

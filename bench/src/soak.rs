//! Half an hour of logins, guesses and reconnections, watching memory and descriptors.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use anyhow::Result;
use tokio::time::{MissedTickBehavior, interval};

use crate::{
    figures::print,
    load::{Load, Work},
    logins::Agent,
    rates::flood,
};

const MINUTES: u64 = 30;

pub(crate) async fn soak() -> Result<()> {
    let load = Load::new(false, 1000).await?;
    let (agent, guesses) = (Agent::start(&load.gateway).await?, Cell::new(0));
    tokio::select! {
        done = keep_busy(&load, &agent) => done?,
        failed = flood(&load, 20, false, &guesses) => drop(failed?),
    }
    print("guesses", guesses.get());
    print("audit", load.gateway.admin("audit verify")?.lines().next().unwrap_or_default());
    Ok(())
}

async fn keep_busy(load: &Load, agent: &Agent) -> Result<()> {
    let (start, mut ticks, mut reported) = (Instant::now(), interval(Duration::from_millis(50)), 0);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for round in 0.. {
        ticks.tick().await;
        load.once(if round % 2 == 0 { Work::Login } else { Work::SshTicket }).await?;
        if round % 4 == 0 {
            agent.vouch()?;
        }
        if round % 20 == 0 {
            load.hosts[round / 20 % load.hosts.len()].0.connect(load.gateway.address).await?;
        }
        let minute = start.elapsed().as_secs() / 60;
        if minute >= reported + 5 {
            reported = minute;
            for (name, daemon) in [("gateway", &load.gateway.process), ("agent", &agent.daemon)] {
                let used = format!(
                    "{:.1} MiB, {} descriptors",
                    daemon.resident_mib()?,
                    daemon.descriptors()?
                );
                print(&format!("{name} at minute {minute}, round {round}"), used);
            }
        }
        if reported >= MINUTES {
            break;
        }
    }
    Ok(())
}

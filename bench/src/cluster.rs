//! One, two and three gateways, near their database and far from it.

use std::{collections::HashMap, sync::atomic::Ordering::Relaxed, time::Duration};

use anyhow::Result;

use crate::{
    distance::RoundTrip,
    figures::{Samples, print},
    gateway::Gateway,
    load::{Load, Work},
};

/// Requests in flight at each gateway: so few that it waits for its database, and not for a core.
const LIGHT_ON_EACH: usize = 16;

/// Requests in flight between the gateways: so many that even one keeps both cores busy.
const FULL: usize = 900;

const ROUND: Duration = Duration::from_secs(2);

pub(crate) async fn rates() -> Result<()> {
    let trip = RoundTrip::default();
    let mut load = Load::on(Gateway::start_at_a_distance(trip.clone()).await?, 1000).await?;
    let (mut others, mut alone) = (Vec::<Gateway>::new(), HashMap::new());
    for count in 1..=3 {
        if count > 1 {
            others.push(load.gateway.join(&format!("gw{count}")).await?);
        }
        let addresses: Vec<_> =
            others.iter().map(|it| it.address).chain([load.gateway.address]).collect();
        for ((host, connection), address) in load.hosts.iter_mut().zip(addresses.iter().cycle()) {
            *connection = host.connect(*address).await?;
        }
        for millis in [0, 1, 5] {
            trip.store(millis * 1000, Relaxed);
            for (name, at_once) in [("light", count * LIGHT_ON_EACH), ("full", FULL)] {
                let (rates, busy) = measure(&load, at_once).await?;
                let of_one = *alone.entry((millis, name)).or_insert(rates.median());
                rates.print_rates(&format!("{name} load, {count} gateways, {millis} ms away"));
                let ratio = rates.median() / of_one;
                print(
                    "",
                    format!("{ratio:.2} times one gateway's; the cores were {busy:.0}% busy"),
                );
            }
        }
        trip.store(0, Relaxed);
    }
    Ok(())
}

/// ssh tickets a second, and the share of the cores' time that was used, in percent.
async fn measure(load: &Load, at_once: usize) -> Result<(Samples, f64)> {
    load.run(Work::SshTicket, at_once, ROUND / 2).await?;
    let (mut rates, before) = (Samples::default(), busy_and_all()?);
    for _ in 0..3 {
        rates.0.push(load.run(Work::SshTicket, at_once, ROUND).await?.0);
    }
    let after = busy_and_all()?;
    Ok((rates, 100.0 * (after.0 - before.0) / (after.1 - before.1)))
}

/// The machine's ticks so far.
fn busy_and_all() -> Result<(f64, f64)> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    let ticks: Vec<f64> = stat.split_whitespace().skip(1).take(8).flat_map(str::parse).collect();
    let all: f64 = ticks.iter().sum();
    Ok((all - ticks[3] - ticks[4], all))
}

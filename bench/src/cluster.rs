//! One, two and three gateways, near their database and far from it.

use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use avouch_protocol::Refusal;
use futures_util::future::try_join_all;

use crate::{
    distance::RoundTrip,
    figures::{Samples, print},
    gateway::Gateway,
    load::{self, Load, Work},
};

/// Requests in flight at each gateway: so few that it waits for its database, and not for a core.
const LIGHT_ON_EACH: usize = 16;

/// Requests in flight between the gateways: so many that even one keeps both cores busy.
const FULL: usize = 900;

const ROUNDS: usize = 3;
const ROUND: Duration = Duration::from_secs(2);

struct Cluster {
    others: Vec<Gateway>,
    /// It has the first gateway, and the database.
    load: Load,
}

/// The clusters take turns, so that all meet the same drift. The first round warms up.
pub(crate) async fn rates() -> Result<()> {
    let (trip, mut clusters) = (RoundTrip::default(), Vec::new());
    for count in 1..=3 {
        clusters.push(Cluster::of(count, &trip).await?);
    }
    for millis in [0, 1, 5] {
        trip.store(millis * 1000, Relaxed);
        for (name, is_light) in [("light", true), ("full", false)] {
            let mut found = <[(Samples, Samples); 3]>::default();
            for round in 0..=ROUNDS {
                for (cluster, (rates, busy)) in clusters.iter().zip(&mut found) {
                    let (rate, share) = cluster.measure(is_light).await?;
                    rates.0.extend((round > 0).then_some(rate));
                    busy.0.extend((round > 0).then_some(share));
                }
            }
            for (count, (rates, busy)) in (1..).zip(&found) {
                rates.print_rates(&format!("{name} load, {count} gateways, {millis} ms away"));
                let (ratio, busy) = (rates.median() / found[0].0.median(), busy.median());
                print("", format!("{ratio:.2} times one's; the cores were {busy:.0}% busy"));
            }
        }
    }
    clusters[0].time_greetings().await?;
    clusters[2].check_lock().await
}

impl Cluster {
    /// Its hosts are spread over its gateways.
    async fn of(count: usize, trip: &RoundTrip) -> Result<Self> {
        let mut load = Load::on(Gateway::start_at_a_distance(trip.clone()).await?, 1000).await?;
        let (mut others, mut addresses) = (Vec::new(), vec![load.gateway.address]);
        for number in 2..=count {
            let other = load.gateway.join(&format!("gw{number}")).await?;
            addresses.push(other.address);
            others.push(other);
        }
        for (address, (host, connection)) in addresses.iter().cycle().zip(&mut load.hosts) {
            *connection = host.connect(*address).await?;
        }
        Ok(Self { others, load })
    }

    /// The store is as far away as in the last round.
    async fn time_greetings(&self) -> Result<()> {
        let (start, address) = (Instant::now(), self.load.gateway.address);
        let all =
            try_join_all(self.load.hosts.iter().map(|(host, _)| host.connect(address))).await?;
        let millis = start.elapsed().as_millis();
        print(&format!("{} hosts connect at once", all.len()), format!("in {millis} ms"));
        Ok(())
    }

    /// Every gateway gives a person a ticket, and none does once one has acknowledged their lock.
    async fn check_lock(&self) -> Result<()> {
        let (origin, target) = (&self.load.hosts[0].0, &self.load.hosts[1].0);
        let gateways = self.others.iter().chain([&self.load.gateway]);
        let connections = try_join_all(gateways.map(|it| origin.connect(it.address))).await?;
        let answers = || {
            try_join_all(connections.iter().map(async |connection| {
                anyhow::Ok(origin.vouch(connection, load::ask(0, target, None)?).await?.refusal())
            }))
        };
        ensure!(answers().await?.iter().all(Option::is_none), "a ticket was refused too soon");
        self.load.gateway.admin("user lock p0")?;
        let locked = answers().await?.into_iter().filter(|it| *it == Some(Refusal::Locked)).count();
        ensure!(locked == connections.len(), "a lock held on only {locked} gateways");
        print("a lock, as soon as it is acknowledged", format!("holds on all {locked}"));
        Ok(())
    }

    /// ssh tickets a second, and the share of the cores' time that was used, in percent.
    async fn measure(&self, is_light: bool) -> Result<(f64, f64)> {
        let at_once = if is_light { (1 + self.others.len()) * LIGHT_ON_EACH } else { FULL };
        let before = busy_and_all()?;
        let (rate, _) = self.load.run(Work::SshTicket, at_once, ROUND).await?;
        let after = busy_and_all()?;
        Ok((rate, 100.0 * (after.0 - before.0) / (after.1 - before.1)))
    }
}

/// The machine's ticks so far.
fn busy_and_all() -> Result<(f64, f64)> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    let ticks: Vec<f64> = stat.split_whitespace().skip(1).take(8).flat_map(str::parse).collect();
    let all: f64 = ticks.iter().sum();
    Ok((all - ticks[3] - ticks[4], all))
}

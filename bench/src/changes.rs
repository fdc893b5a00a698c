//! What one change costs where 20,000 people may start logins on 200 connected hosts.

use std::{cell::Cell, time::Duration};

use anyhow::{Result, bail};
use avouch_protocol::{
    Bytes, Difference, Digest, frame,
    wire::{HeldViews, Reply, Request},
};
use futures_util::future::try_join_all;
use tokio::time::sleep;

use crate::{
    client::{Connection, Host},
    figures::print,
    load::Load,
    sync::time_beside_logins,
};

const PEOPLE: usize = 20_000;
const HOSTS: usize = 200;

/// Long enough for every agent to have had its news.
const SETTLING: Duration = Duration::from_secs(2);

pub(crate) async fn at_a_large_company() -> Result<()> {
    for (on_postgres, store) in [(false, "SQLite"), (true, "PostgreSQL")] {
        let load = Load::new(on_postgres, 100).await?;
        let gateway = &load.gateway;
        let rows: String = (0..PEOPLE).map(|number| format!("n{number},,,staff\n")).collect();
        gateway.admin_with("user import", format!("person,account,host,groups\n{rows}"))?;
        let token = gateway.admin("host invite w* --uses 999 --label site=w")?.parse()?;
        let mut connections = Vec::new();
        for number in 0..HOSTS {
            let host = Host::enroll(gateway.address, &token, format!("w{number}")).await?;
            connections.push(host.connect(gateway.address).await?);
        }
        let link = "group link staff site=w --vouch";
        time_beside_logins(&load, &format!("{store}, {link}"), link.into()).await?;

        let largest = Cell::new(0);
        let changes = async {
            sleep(3 * SETTLING).await;
            for change in ["nothing", "user add late", "an enrolment", "group join staff late"] {
                let before = gateway.process.cpu_seconds()?;
                largest.set(0);
                match change {
                    "nothing" => {}
                    "an enrolment" => {
                        drop(Host::enroll(gateway.address, &token, "w999".into()).await?)
                    }
                    command => drop(gateway.admin(command)?),
                }
                sleep(SETTLING).await;
                let (spent, bytes) =
                    ((gateway.process.cpu_seconds()? - before) * 1000.0, largest.get());
                print(
                    &format!("  {change}"),
                    format!("{spent:.0} ms of the gateway, {bytes} bytes to a host"),
                );
            }
            anyhow::Ok(())
        };
        tokio::select! {
            failed = try_join_all(connections.iter().map(|one| follow(one, &largest))) => drop(failed?),
            measured = changes => measured?,
        }
        let unlink = "group unlink staff site=w";
        time_beside_logins(&load, &format!("{store}, {unlink}"), unlink.into()).await?;
    }
    Ok(())
}

/// Keeps its views as an agent does, and notes the size of the largest news.
async fn follow(connection: &Connection, largest: &Cell<usize>) -> Result<()> {
    let mut views: [Bytes; 2] = [Vec::new().into(), Vec::new().into()];
    loop {
        let [fleet, host] = views.each_ref().map(|view| Some(Digest::of(&[view])));
        let held = HeldViews { fleet, host, trusts: 1, has_bytes: true };
        let news = connection.call(Request::Watch(held)).await?;
        largest.set(largest.get().max(frame::encode(&news).len()));
        let Reply::Differences { fleet, host, .. } = news else { bail!("no view") };
        for (view, difference) in views.iter_mut().zip([fleet, host]) {
            let apply = |difference: Difference| difference.apply(view);
            if let Some(new) = difference.and_then(apply) {
                *view = new;
            }
        }
    }
}

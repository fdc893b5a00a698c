//! `avouch gateway`: the members of a cluster.

use avouch_api::{Done, GatewayList, GatewayRemove, GatewayRow, Outcome, Perform};
use avouch_policy::Member;
use avouch_protocol::HostName;
use avouch_store::Event;

use crate::{
    admin::call::{AdminCall, Change},
    cluster::heartbeat::Heartbeat,
    error::{Error, Result, ensure},
    officers::actor::NOTHING,
};

impl Perform<GatewayList, Error> for AdminCall {
    async fn perform(&self, _: GatewayList) -> Result<Outcome<GatewayRow>> {
        let now = self.store.now().await?;
        let mut rows = Vec::new();
        for Member { name, aliases, port } in self.directory.gateways.values().cloned() {
            let beat: Option<Heartbeat> = self.store.get(name.to_string()).await?;
            let is_this = name == self.gateway.member.name;
            rows.push(GatewayRow {
                problems: if is_this { self.gateway.problems().await? } else { Vec::new() },
                name,
                aliases,
                port,
                alive: beat.as_ref().is_some_and(|beat| beat.is_alive(now)),
                seen: beat.as_ref().map(|beat| beat.time),
                software: beat.map(|beat| beat.software),
            });
        }
        let notes = rows.iter().flat_map(|row| row.problems.clone()).collect();
        Ok(Outcome { notes, ..Outcome::table("name aliases port alive seen software", rows, "") })
    }
}

impl Perform<GatewayRemove, Error> for AdminCall {
    async fn perform(&self, GatewayRemove { name }: GatewayRemove) -> Result<Done> {
        self.change(move |change| remove_gateway(change, &name)).await
    }
}

fn remove_gateway(change: &mut Change<'_, '_>, name: &HostName) -> Result<Done> {
    let member = change.directory.gateways.get(name);
    let member = member.ok_or_else(|| {
        Error::NotFound(format!("there is no gateway {name}; see `avouch gateway list`"))
    })?;
    ensure!(change.directory.gateways.size() > 1, Conflict, "{name} is the only gateway");
    change.record("gateway remove", Event::default(), Some(member), NOTHING);
    change.transaction.unset(member.clone())?;
    Ok(Outcome::done(format!(
        "Removed {name}. Wipe its master.key, and its way in to the database."
    )))
}

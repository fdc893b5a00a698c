//! What the size of a fleet costs each ssh, and each agent when a host enrols.

use anyhow::{Result, bail};
use avouch_protocol::{
    Bytes, Digest, Id, frame,
    view::{ClassMapping, FleetView, HostView, Server},
    wire::{HeldViews, Reply, Request},
};
use avouch_tests::{Standard, standard, wait_until};
use serde_json::{Value, json};

use crate::{client::Host, figures::print, gateway::Gateway, load, logins::time_in_turn};

const VIEWS: &str = "/var/lib/avouch/agent/views.json";

/// The agent is given the views of a larger fleet on its disk, and writes ssh's files from them.
pub(crate) fn ssh_settings() -> Result<()> {
    let fleets = [(10, standard()), (100_000, standard())];
    for (hosts, fleet) in &fleets {
        enlarge(fleet, *hosts)?;
    }
    let plain = fleets[0].1.fleet.host("plain");
    plain.add_account("alice", 1000);
    let (small, large) = (&fleets[0].1.ws1, &fleets[1].1.ws1);
    let (outside, inside) = ("ssh -G github.com >/dev/null", "ssh -G web7.corp.example >/dev/null");
    assert!(large.sh_as("alice", "ssh -G web7.corp.example").ok().contains("\nuser remote0\n"));
    let ways = [
        ("ssh -G github.com, no Avouch", &plain, outside),
        ("ssh -G github.com, 100,000 hosts, 50 accounts", large, outside),
        ("ssh -G a fleet host, 10 hosts, 50 accounts", small, inside),
        ("ssh -G a fleet host, 100,000 hosts, 50 accounts", large, inside),
    ];
    time_in_turn(&ways.map(|(name, host, command)| (name.into(), host, command.into())), 10, || ());
    Ok(())
}

fn enlarge(Standard { gw, ws1, ws1_agent, .. }: &Standard, hosts: usize) -> Result<()> {
    gw.daemon.stop();
    ws1_agent.daemon.stop();
    let mut views: Value = ws1.read(VIEWS).parse()?;
    let bytes = |part: &Value| serde_json::from_value::<Bytes>(part.clone());
    let mut fleet: FleetView = frame::decode(&bytes(&views["fleet"])?)?;
    let mut host: HostView = frame::decode(&bytes(&views["host"])?)?;
    let model = fleet.servers[0].clone();
    for number in fleet.servers.len()..hosts {
        let name =
            format!("{}{number}.corp.example", ["app", "cache", "web", "gpu", "mail"][number % 5])
                .parse()?;
        fleet.servers.push(Server {
            id: Id::random(),
            name,
            aliases: Vec::new(),
            keys: vec![Digest::random()],
            ..model.clone()
        });
    }
    host.mappings.clear();
    for number in 0..50 {
        let local =
            if number == 0 { "alice".parse()? } else { format!("local{number}").parse()? };
        let (remote, classes) = (format!("remote{number}").parse()?, vec![model.class]);
        host.class_mappings.push(ClassMapping { local, remote, classes, except: Vec::new() });
    }
    host.vouching = host.class_mappings.iter().map(|it| it.local.clone()).collect();
    (views["fleet"], views["host"]) =
        (json!(Bytes::from(frame::encode(&fleet))), json!(Bytes::from(frame::encode(&host))));
    ws1.write(VIEWS, views.to_string());
    ws1_agent.daemon.start();
    wait_until("ssh's files are written", || ws1.read("/etc/ssh/ssh_config").contains("remote49"));
    Ok(())
}

/// The watching host has 50 accounts that have other names on every host.
pub(crate) async fn news_of_an_enrolment() -> Result<()> {
    for hosts in [10, 2000] {
        let gateway = Gateway::start(false).await?;
        let connection = load::enroll(&gateway, hosts).await?[0].connect(gateway.address).await?;
        let people =
            (0..50).map(|n| format!("[people.p{n}]\nlinks = ['local{n}@h0', 'remote{n}@*']\n"));
        gateway
            .admin_with("apply", people.collect::<String>() + "[[rules]]\nfrom = '*'\nto = '*'")?;
        let Reply::View { fleet, host, .. } =
            connection.call(Request::Compare(HeldViews::default())).await?
        else {
            bail!("no view")
        };
        let [fleet, host] = [fleet, host].map(|it| it.map(|it| Digest::of(&[&it])));
        Host::enroll(gateway.address, &gateway.admin("host invite h5x")?.parse()?, "h5x".into())
            .await?;
        let news = connection
            .call(Request::Watch(HeldViews { fleet, host, trusts: 1, has_bytes: true }))
            .await?;
        print(
            &format!("sent to an agent when one of {hosts} hosts enrols"),
            format!("{} bytes", frame::encode(&news).len()),
        );
    }
    Ok(())
}

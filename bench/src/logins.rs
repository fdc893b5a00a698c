//! One login at a time, through real agents.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use avouch_protocol::{
    Dirs,
    local::{self, Reply, Request},
};
use avouch_tests::{Standard, bin_dir, standard};
use tempfile::TempDir;

use crate::{
    figures::{Samples, print},
    gateway::{self, Daemon, Gateway},
    load::Load,
    peers,
};

/// A real agent, whose host may ask for tickets into h0.
pub(crate) struct Agent {
    pub(crate) daemon: Daemon,
    folder: TempDir,
}

impl Agent {
    pub(crate) async fn start(gateway: &Gateway) -> Result<Self> {
        let folder = tempfile::tempdir_in(bin_dir())?;
        gateway::run(&folder, &format!("agent enroll {}", gateway.admin("host invite real")?))?;
        gateway.admin("user link p0 root@real")?;
        gateway.admin("rule add --from real --to h0 --allow-switched")?;
        let agent = Self { daemon: Daemon::start(&folder, "agent")?, folder };
        tokio::time::sleep(Duration::from_secs(2)).await;
        Ok(agent)
    }

    pub(crate) fn vouch(&self) -> Result<()> {
        let request =
            Request::Ticket { host: "h0".parse()?, account: None, service: "ssh".parse()? };
        let reply =
            local::ask(&Dirs::under(self.folder.path()).agent_socket(), &request, local::DEADLINE)?;
        ensure!(matches!(reply, Reply::Ticket { .. }), reply.into_refusal());
        Ok(())
    }
}

pub(crate) async fn one_at_a_time() -> Result<()> {
    let load = Load::new(false, 1000).await?;
    let agent = Agent::start(&load.gateway).await?;
    let floor = rusqlite::Connection::open(load.gateway.folder.path().join("floor"))?;
    floor.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE t (x)",
    )?;
    let (mut commits, mut vouches) = (Samples::default(), Samples::default());
    for round in 0..3000 {
        let start = Instant::now();
        floor.execute("INSERT INTO t VALUES (zeroblob(200))", [])?;
        let (commit, start) = (start.elapsed(), Instant::now());
        agent.vouch()?;
        if round >= 1500 {
            commits.push_millis(commit);
            vouches.push_millis(start.elapsed());
        }
    }
    commits.print_times("one synced SQLite commit");
    vouches.print_times("one vouch through the agent's socket");
    let (resident, private) = (agent.daemon.resident_mib()?, agent.daemon.private_mib()?);
    print(
        "the agent, resident afterwards",
        format!("{resident:.1} MiB, {private:.1} of it private"),
    );
    Ok(())
}

pub(crate) fn by_ssh() {
    let disk = tempfile::tempdir_in(bin_dir()).expect("cannot make a folder");
    avouch_tests::keep_state_in(disk.path());
    let Standard { fleet, ws1, .. } = &standard();
    let [ws2, ws3, db2, db3, db4, kdc] =
        ["ws2", "ws3", "db2", "db3", "db4", "kdc"].map(|name| fleet.host(name));
    peers::start_kdc(&kdc);
    kdc.copy_to(&db3, "/etc/krb5.keytab");
    db3.write("/etc/ssh/sshd_config.d/kerberos.conf", "GSSAPIAuthentication yes\n");
    for host in [&ws2, &db2, &db3] {
        host.add_account("alice", 1000);
        peers::use_kdc(host);
    }
    for server in [&db2, &db3] {
        server.start_sshd();
        ws2.trust_host_key(server);
    }
    ws2.authorize_key("alice", &db2, "alice");
    ws2.sh_as("alice", "echo alice | kinit").ok();
    peers::use_certificates(&ws3, &db4);

    let ways = [
        ("forwarded", ws1, "db1"),
        ("by key", &ws2, "db2"),
        ("by Kerberos", &ws2, "db3"),
        ("by plain certificates", &ws3, "db4"),
    ];
    let mut times = ways.map(|_| Samples::default());
    for round in 0..=10 {
        for ((_, from, to), times) in ways.iter().zip(&mut times) {
            // The default key exchange is so slow that it would hide any difference.
            let ssh = format!("ssh -o BatchMode=yes -o KexAlgorithms=curve25519-sha256 {to} true");
            let script = format!(
                "for n in {{1..10}}; do t=${{EPOCHREALTIME/.}}; {ssh}; echo $((${{EPOCHREALTIME/.}} - t)); done"
            );
            let micros = from.sh_as("alice", &script).ok();
            times.0.extend(
                micros
                    .lines()
                    .flat_map(str::parse::<f64>)
                    .map(|it| it / 1000.0)
                    .filter(|_| round > 0),
            );
        }
    }
    ways.iter()
        .zip(&times)
        .for_each(|((name, ..), times)| times.print_times(&format!("ssh HOST true, {name}")));
    print("forwarded, over by key", format!("{:.2}", times[0].median() / times[1].median()));
}

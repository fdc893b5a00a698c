//! What this machine can do with none of Avouch's own work in the way.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    path::Path,
    sync::mpsc::{self, RecvTimeoutError},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use avouch_protocol::{SigningKey, assertion::SshAsk};
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::{
    bare::Bare,
    bare_store::BareStore,
    client::{Connection, Host},
    figures::Samples,
    load::{self, HOSTS},
};

const PEOPLE: usize = 1000;

/// As many hosts as a load has, at a bare gateway.
pub(crate) struct BareLoad {
    hosts: Vec<(Host, Connection)>,
    _gateway: Bare,
}

impl BareLoad {
    pub(crate) async fn new(store: BareStore) -> Result<Self> {
        let (gateway, mut hosts) = (Bare::start(store)?, Vec::new());
        for _ in 0..HOSTS {
            let host = gateway.host()?;
            let connection = host.connect(gateway.address).await?;
            hosts.push((host, connection));
        }
        Ok(Self { hosts, _gateway: gateway })
    }

    /// ssh tickets a second.
    pub(crate) async fn run(&self, at_once: usize, length: Duration) -> Result<f64> {
        let once = async |client: usize| {
            let (host, connection) = &self.hosts[client % HOSTS];
            let ssh = SshAsk { key: SigningKey::generate().public(), host: host.credentials.id };
            let reply =
                host.vouch(connection, load::ask(client % PEOPLE, host, Some(ssh))?).await?;
            reply.refusal().map_or(Ok(()), |reason| bail!(reason))
        };
        Ok(load::keep_going(at_once, length, once).await?.0)
    }
}

/// Connections a second to a bare gateway, each with its greeting.
pub(crate) async fn handshakes(count: usize, at_once: usize) -> Result<f64> {
    let gateway = Bare::start(BareStore::plain()?)?;
    let (host, start) = (gateway.host()?, Instant::now());
    let each = stream::iter(0..count).map(|_| host.connect_once(gateway.address));
    let held: Vec<_> = each.buffer_unordered(at_once).try_collect().await?;
    Ok(held.len() as f64 / start.elapsed().as_secs_f64())
}

/// Syncs one page every 10 ms. No durable login could be quicker than that is.
pub(crate) struct DiskProbe(mpsc::Sender<()>, JoinHandle<Result<Samples>>);

impl DiskProbe {
    pub(crate) fn start(folder: &Path) -> Result<Self> {
        let (file, (sender, end)) = (File::create(folder.join("probe"))?, mpsc::channel());
        let probe = move || {
            let mut times = Samples::default();
            while end.recv_timeout(Duration::from_millis(10)) == Err(RecvTimeoutError::Timeout) {
                let start = Instant::now();
                file.write_all_at(&[1; 4096], 0).and_then(|()| file.sync_data())?;
                times.push_millis(start.elapsed());
            }
            Ok(times)
        };
        Ok(Self(sender, thread::spawn(probe)))
    }

    pub(crate) fn finish(self) -> Result<Samples> {
        drop(self.0);
        self.1.join().ok().context("the probe failed")?
    }
}

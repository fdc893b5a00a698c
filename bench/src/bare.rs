//! The least that a gateway could be. It verifies an assertion, syncs it to a store, and signs a
//! certificate. It has no people, rules or limits, and decides nothing.

use std::{
    net::SocketAddr,
    sync::{Arc, mpsc},
    thread,
};

use anyhow::{Context, Result};
use avouch_pki::{HostRequest, Keyring};
use avouch_protocol::{
    Id, PublicKey, SigningKey, Span, Timestamp, frame,
    transport::{Channel, Identity, Listener, ServerTls},
    wire::{self, Envelope, Reply, Request},
};
use tokio::{
    io::BufReader,
    runtime::{self, Runtime},
    sync::mpsc::{UnboundedSender, unbounded_channel},
};

use crate::{
    bare_store::{BareStore, Entry},
    client::Host,
};

const DAY: Span = Span::days(1);

pub(crate) struct Bare {
    pub(crate) address: SocketAddr,
    keyring: Arc<Keyring>,
    runtime: Option<Runtime>,
}

/// The ID of a request, and the key to certify if it is an assertion.
type Due = (u64, Option<PublicKey>);

struct Row {
    entry: Entry,
    due: Due,
    connection: UnboundedSender<Due>,
}

impl Bare {
    pub(crate) fn start(store: BareStore) -> Result<Self> {
        let (now, key) = (Timestamp::now(), SigningKey::generate());
        let keyring = Arc::new(Keyring::generate(now)?);
        let chain = keyring.certify_gateway(&key.public(), &[], now, DAY)?;
        let tls = ServerTls::new(Identity { chain: &chain, key: &key }, &keyring.issuers())?;

        let (rows, waiting) = mpsc::channel();
        thread::spawn(move || commit(store, &waiting));

        let runtime = runtime::Builder::new_multi_thread().enable_all().build()?;
        let _inside = runtime.enter();
        let (listener, theirs) = (Listener::bind("127.0.0.1:0".parse()?, tls)?, keyring.clone());
        let address = listener.address()?;
        runtime.spawn(async move {
            while let Ok(incoming) = listener.accept().await {
                let (keyring, rows) = (theirs.clone(), rows.clone());
                tokio::spawn(
                    async move { serve(incoming.handshake().await?, &keyring, rows).await },
                );
            }
        });
        Ok(Self { address, keyring, runtime: Some(runtime) })
    }

    pub(crate) fn host(&self) -> Result<Host> {
        let (key, name) = (SigningKey::generate(), &"h".parse()?);
        let host =
            HostRequest { id: Id::random(), name, aliases: &[], key: key.public(), ssh_key: None };
        Host::with(key, self.keyring.certify_host(&host, Timestamp::now(), DAY)?)
    }
}

impl Drop for Bare {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

async fn serve(channel: Channel, keyring: &Keyring, rows: mpsc::Sender<Row>) -> Result<()> {
    let Channel { reader, mut writer, client_key, .. } = channel;
    let (host, (connection, mut ready)) = (client_key.context("no key")?, unbounded_channel());
    let read = async move {
        let mut reader = BufReader::with_capacity(2048, reader);
        while let Some(body) = frame::read(&mut reader, frame::MAX_REQUEST).await? {
            match frame::decode(&body)? {
                Envelope { id, body: Request::Vouch { assertion } } => {
                    let ask = assertion.open(&host)?.ask;
                    let due = (id, ask.ssh.as_ref().map(|it| it.key));
                    let entry = Entry { request: body, uid: ask.caller.uid };
                    rows.send(Row { entry, due, connection: connection.clone() })?;
                }
                Envelope { id, .. } => connection.send((id, None))?,
            }
        }
        anyhow::Ok(())
    };
    let write = async {
        let (mut all, target, accounts) = (Vec::new(), Id::random(), ["alice".parse()?]);
        while ready.recv_many(&mut all, 256).await > 0 {
            let (mut bytes, now) = (Vec::new(), Timestamp::now());
            for (id, key) in all.drain(..) {
                let body = match key {
                    Some(key) => Reply::Certificate {
                        certificate: keyring.certify_ticket(&key, id, (&target, &accounts), now)?,
                    },
                    None => Reply::Welcome { version: wire::VERSION, now, heartbeat: DAY },
                };
                bytes.extend(frame::pack(&Envelope { id, body }));
            }
            frame::write(&mut writer, &bytes).await?;
        }
        Ok(())
    };
    tokio::try_join!(read, write).map(drop)
}

fn commit(mut store: BareStore, waiting: &mpsc::Receiver<Row>) -> Result<()> {
    for first in waiting {
        let batch: Vec<_> = [first].into_iter().chain(waiting.try_iter().take(1023)).collect();
        store.commit(batch.iter().map(|row| &row.entry))?;
        for Row { due, connection, .. } in batch {
            let _ = connection.send(due);
        }
    }
    Ok(())
}

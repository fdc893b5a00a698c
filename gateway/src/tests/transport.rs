//! The gateway's listener alone, with an agent's end of each connection.

use std::{
    io,
    net::{SocketAddr, UdpSocket},
    sync::Arc,
    time::Duration,
};

use avouch_pki::Keyring;
use avouch_protocol::{
    Fixed, Secret, SigningKey, Span, Timestamp,
    transport::{self, Anchor, Channel, ClientTls, Identity, Listener, ServerTls, Transport},
};
use futures_util::future::join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    runtime::Runtime,
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::rig::Rig;
use crate::serve::agents::server::listener_secret;

/// Far less than the 90 s after which a silent connection would end by itself.
const SOON: Duration = Duration::from_secs(30);

struct Ends {
    listener: Listener,
    address: SocketAddr,
    tls: ClientTls,
}

impl Ends {
    fn on(address: &str) -> Self {
        Self::with(address.parse().unwrap(), &Secret::random())
    }

    fn with(address: SocketAddr, secret: &Secret) -> Self {
        let (now, key) = (Timestamp::now(), SigningKey::generate());
        let keyring = Keyring::generate(now).unwrap();
        let chain = keyring.certify_gateway(&key.public(), &[], now, Span::days(1)).unwrap();
        let own = ServerTls::new(Identity { chain: &chain, key: &key }, &keyring.issuers());
        let listener = Listener::bind_again(address, own.unwrap(), secret).unwrap();
        let tls = ClientTls::new(Anchor::Fleet(&keyring.trust()), None).unwrap();
        Self { address: listener.address().unwrap(), listener, tls }
    }

    async fn dial(&self) -> io::Result<Channel> {
        let mut channel = transport::connect(self.address, Transport::Quic, &self.tls).await?;
        channel.writer.write_u8(7).await.map(|()| channel)
    }

    /// The agent's end, and the gateway's.
    async fn connect(&self) -> (Channel, Channel) {
        let accept = async { self.listener.accept().await?.handshake().await };
        let both = timeout(SOON, async { tokio::try_join!(self.dial(), accept) });
        let (agent, mut gateway) = both.await.unwrap().unwrap();
        assert_eq!(gateway.reader.read_u8().await.unwrap(), 7);
        (agent, gateway)
    }
}

async fn has_ended(channel: &mut Channel) -> bool {
    timeout(SOON, channel.reader.read_u8()).await.is_ok_and(|read| read.is_err())
}

async fn until_free(address: SocketAddr) {
    let freed = async {
        while UdpSocket::bind(address).is_err() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(SOON, freed).await.unwrap();
}

#[tokio::test]
async fn more_than_any_window_passes_whole_each_way_and_the_end_is_seen() {
    let (mut agent, mut gateway) = Ends::on("127.0.0.1:0").connect().await;
    assert_eq!((agent.binding, gateway.client_key), (gateway.binding, None));
    let sent: Vec<u8> = (0..3u32 << 20).map(|n| (n % 251) as u8).collect();
    let pass = async |from: &mut Channel, to: &mut Channel| {
        let mut got = Vec::new();
        let write = async { from.writer.write_all(&sent).await.and(from.writer.shutdown().await) };
        tokio::try_join!(write, to.reader.read_to_end(&mut got)).unwrap();
        assert!(got == sent);
        assert_eq!(to.reader.read(&mut [0]).await.unwrap(), 0);
    };
    pass(&mut agent, &mut gateway).await;
    pass(&mut gateway, &mut agent).await;
}

#[tokio::test]
async fn either_end_learns_at_once_that_the_other_is_dropped() {
    let ends = Ends::on("127.0.0.1:0");
    let (mut agent, gateway) = ends.connect().await;
    drop(gateway);
    assert!(has_ended(&mut agent).await);

    // It waits for room to write, since the agent reads nothing.
    let (agent, mut gateway) = ends.connect().await;
    let flood = vec![0; 8 << 20];
    let leave = async {
        sleep(Duration::from_millis(200)).await;
        drop(agent);
    };
    let (written, ()) = tokio::join!(timeout(SOON, gateway.writer.write_all(&flood)), leave);
    assert!(written.unwrap().is_err() && has_ended(&mut gateway).await);
}

#[tokio::test]
async fn a_stopped_listener_serves_on_until_it_closes_all_and_then_frees_its_port() {
    let ends = Ends::on("127.0.0.1:0");
    let (mut agent, mut gateway) = ends.connect().await;
    let closing = ends.listener.stop();
    agent.writer.write_u8(8).await.unwrap();
    assert_eq!(gateway.reader.read_u8().await.unwrap(), 8);
    timeout(SOON, closing).await.unwrap();
    assert!(has_ended(&mut agent).await && has_ended(&mut gateway).await);
    drop(gateway);
    until_free(ends.address).await;
}

#[tokio::test]
async fn one_who_is_turned_away_is_told_so_and_junk_changes_nothing() {
    let ends = Ends::on("127.0.0.1:0");
    let stranger = UdpSocket::bind("127.0.0.1:0").unwrap();
    for length in [0, 1, 20, 1200, 60_000] {
        for start in [&[0x40][..], &[0xc0, 0, 0, 0, 1, 8], &[0xff; 6]] {
            let junk = start.iter().copied().chain(Fixed::<32>::random().0.into_iter().cycle());
            stranger.send_to(&Vec::from_iter(junk.take(length)), ends.address).unwrap();
        }
    }
    let refuse = async { ends.listener.accept().await.unwrap().turn_away().await };
    let (dialled, ()) = tokio::join!(ends.dial(), refuse);
    assert!(transport::is_turned_away(&dialled.err().unwrap()));
    let (agent, gateway) = ends.connect().await;
    assert_eq!(agent.binding, gateway.binding);
}

/// An agent takes no packet from another address than the one that it dialled.
#[tokio::test]
async fn a_gateway_with_several_addresses_answers_from_the_one_that_was_dialled() {
    let mut ends = Ends::on("0.0.0.0:0");
    ends.address.set_ip([127, 0, 0, 9].into());
    let (mut agent, mut gateway) = ends.connect().await;
    gateway.writer.write_u8(8).await.unwrap();
    assert_eq!(agent.reader.read_u8().await.unwrap(), 8);
}

/// It has said nothing of its end. Gives its address too.
async fn agents_of_a_dead_gateway(count: usize, secret: Secret) -> (Vec<Channel>, SocketAddr) {
    let process = Runtime::new().unwrap();
    let ends = process.spawn(async move { Ends::with("127.0.0.1:0".parse().unwrap(), &secret) });
    let (ends, mut agents, mut gateways) = (Arc::new(ends.await.unwrap()), Vec::new(), Vec::new());
    for _ in 0..count {
        let theirs = ends.clone();
        let accept = process.spawn(async move {
            let mut gateway = theirs.listener.accept().await?.handshake().await?;
            gateway.writer.write_u8(8).await.map(|()| gateway)
        });
        let mut agent = ends.dial().await.unwrap();
        assert_eq!(agent.reader.read_u8().await.unwrap(), 8);
        agents.push(agent);
        gateways.push(accept.await.unwrap().unwrap());
    }
    spawn_blocking(move || drop(process)).await.unwrap();
    (agents, ends.address)
}

#[tokio::test]
async fn a_gateway_that_is_back_ends_its_former_connections_and_no_other_gateway_can() {
    let [own, other] = Rig::cluster().await.map(|rig| rig.gateway.clone());
    let (mut agents, address) = agents_of_a_dead_gateway(20, listener_secret(&own)).await;
    let mut which_end_within = async |gateway, limit| {
        let ends = Ends::with(address, &listener_secret(gateway));
        let ask = async |agent: &mut Channel| {
            let asked = agent.writer.write_all(&[0; 40]).await;
            asked.is_err() || timeout(limit, agent.reader.read_u8()).await.is_ok()
        };
        let ended = join_all(agents.iter_mut().map(ask)).await;
        ends.listener.stop().await;
        until_free(address).await;
        ended
    };
    assert_eq!(which_end_within(&other, Duration::from_millis(300)).await, [false; 20]);
    assert_eq!(which_end_within(&own, SOON).await, [true; 20]);
}

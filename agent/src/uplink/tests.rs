//! The uplink against a scripted gateway, in simulated time.

use avouch_protocol::{
    Dirs, Fixed, frame,
    transport::{Channel, Transport},
    wire::{Envelope, HeldViews, Part},
};

use super::*;
use crate::state::tests::{account, known};

impl Uplink {
    /// An uplink whose gateway has been away for a while.
    pub(crate) async fn away() -> (Arc<State>, Arc<Self>) {
        let state = Arc::new(State::new(Dirs::under("/nonexistent"), known()));
        let uplink = Arc::new(Self::new(state.clone()));
        sleep(DEADLINE).await;
        (state, uplink)
    }

    /// Connects to a gateway that answers as `script` says, or not at all where it says nothing.
    pub(crate) fn connect_to(
        &self,
        mut script: impl FnMut(Request) -> Option<Reply> + Send + 'static,
    ) -> Arc<Connection> {
        let (ours, mut theirs) = tokio::io::duplex(1 << 20);
        tokio::spawn(async move {
            while let Ok(Some(bytes)) = frame::read(&mut theirs, frame::MAX_REQUEST).await {
                let Envelope { id, body } = frame::decode(&bytes).unwrap();
                if let Some(body) = script(body) {
                    frame::write(&mut theirs, &frame::pack(&Envelope { id, body })).await.unwrap();
                }
            }
        });
        let (reader, writer) = tokio::io::split(ours);
        let channel = Channel {
            reader: Box::new(reader),
            writer: Box::new(writer),
            binding: Fixed::random(),
            client_key: None,
            transport: Transport::Tcp,
        };
        let connection = Arc::new(Connection::new("gw:7443", channel, Default::default()));
        self.link.send_replace(Link::Up(connection.clone()));
        connection
    }
}

fn compare() -> Request {
    Request::Compare(HeldViews::default())
}

fn pings_only(request: Request) -> Option<Reply> {
    let pong = Reply::Pong {
        now: Timestamp::now(),
        heartbeat: Span::seconds(10),
        seen: None,
        takes_no_writes: false,
    };
    matches!(request, Request::Ping).then_some(pong)
}

#[tokio::test(start_paused = true)]
async fn a_request_moves_on_from_a_silent_or_draining_gateway() {
    for (first_says, expected) in [(None, 1300), (Some(Reply::from(Refusal::Unavailable)), 0)] {
        let (_, uplink) = Uplink::away().await;
        let first = uplink.connect_to(move |_| first_says.clone());
        let start = Instant::now();
        let keeper = async {
            first.spent().await;
            uplink.connect_to(|_| Some(Reply::Done));
        };
        let (reply, ()) = tokio::join!(uplink.ask(GatewayNeed::Gateway, compare()), keeper);
        assert!(matches!(reply, Reply::Done));
        assert_eq!(start.elapsed().as_millis(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_gateway_is_kept_but_the_request_fails_within_three_seconds() {
    let (_, uplink) = Uplink::away().await;
    let (connection, start) = (uplink.connect_to(pings_only), Instant::now());
    assert_eq!(
        uplink.ask(GatewayNeed::Gateway, compare()).await.into_refusal(),
        Refusal::Unavailable
    );
    assert_eq!(start.elapsed(), DEADLINE);
    assert!(connection.is_usable());
}

#[tokio::test(start_paused = true)]
async fn requests_fail_quickly_once_the_gateway_is_known_to_be_away() {
    let (_, uplink) = Uplink::away().await;
    for (need, expected) in [(GatewayNeed::Optional, 250), (GatewayNeed::Gateway, 1000)] {
        let start = Instant::now();
        assert_eq!(uplink.ask(need, compare()).await.into_refusal(), Refusal::Unavailable);
        assert_eq!(start.elapsed().as_millis(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_too_large_fails_alone_and_the_connection_goes_on() {
    let (_, uplink) = Uplink::away().await;
    let connection = uplink.connect_to(|_| Some(Reply::Done));
    for (size, refusal) in [(frame::MAX_REQUEST - 50, Some(Refusal::TooLarge)), (60_000, None)] {
        let bytes = vec![0; size].into();
        let part = Part { command: Id::random(), offset: 0, bytes, is_last: true };
        let reply = uplink
            .ask_once(Request::Admin {
                caller: account("pat", 1000),
                part,
                via: None,
                is_service: false,
            })
            .await;
        assert_eq!(reply.refusal(), refusal);
        assert!(connection.is_usable());
    }
}

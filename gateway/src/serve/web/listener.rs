//! Accepts HTTP connections, within bounds on their number and their slowness.

use std::{sync::Arc, time::Duration};

use avouch_protocol::Port;
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::serve::{agents::connection_table::ConnectionTable, web::certificate::Certificate};

/// For the TLS handshake, and for the head of each request.
const PATIENCE: Duration = Duration::from_secs(10);

/// Each request has the caller's [`Port`] as an extension.
pub(crate) async fn serve(socket: TcpListener, certificate: Option<Certificate>, routes: Router) {
    let (table, mut connections) = (Arc::new(ConnectionTable::default()), JoinSet::new());
    loop {
        let Ok((stream, from)) = socket.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        let from = Port::from(from.ip());
        let Some(slot) = table.admit_stranger(&from, std::time::Instant::now()) else {
            continue;
        };
        let (tls, routes) = (
            certificate.as_ref().map(Certificate::acceptor),
            routes.clone().layer(Extension(from)),
        );
        connections.spawn(slot.taken.clone().run_until_cancelled_owned(async move {
            let (_slot, _) = (slot, stream.set_nodelay(true));
            match tls {
                None => converse(stream, routes).await,
                Some(tls) => {
                    if let Ok(Ok(stream)) = timeout(PATIENCE, tls.accept(stream)).await {
                        converse(stream, routes).await;
                    }
                }
            }
        }));
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(64 << 10);
    let _ = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await;
}

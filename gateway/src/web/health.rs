//! `/metrics`, `/healthz` and `/readyz`.

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
    routing::get,
};
use tokio_util::sync::CancellationToken;

use crate::Gateway;

type Parts = State<(Arc<Gateway>, CancellationToken)>;

pub(super) fn routes(gateway: Arc<Gateway>, draining: CancellationToken) -> Router {
    let routes = Router::new().route("/metrics", get(metrics));
    routes
        .route("/healthz", get(alive))
        .route("/readyz", get(ready))
        .with_state((gateway, draining))
}

async fn metrics(State((gateway, _)): Parts) -> impl IntoResponse {
    gateway.metrics.survey(&gateway.store.directory());
    let text = avouch_telemetry::scrape().map_err(|_| StatusCode::INTERNAL_SERVER_ERROR);
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

/// Fails only where a restart would help, which it would not with the database away.
async fn alive(State((gateway, _)): Parts) -> impl IntoResponse {
    verdict(gateway.store.is_stuck().then(|| "the store's writer is stuck".into()))
}

/// Whether a ticket could be issued now, which only a real commit shows.
async fn ready(State((gateway, draining)): Parts) -> impl IntoResponse {
    if draining.is_cancelled() {
        return verdict(Some("the gateway is stopping".into()));
    }
    let beaten = gateway.in_time(gateway.beat_now()).await;
    verdict(beaten.is_err().then(|| "the store takes no writes; the gateway's log says why".into()))
}

fn verdict(problem: Option<String>) -> (StatusCode, String) {
    problem.map_or((StatusCode::OK, "ok\n".into()), |why| {
        (StatusCode::SERVICE_UNAVAILABLE, why + "\n")
    })
}

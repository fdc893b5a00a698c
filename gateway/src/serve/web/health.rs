//! `/metrics`, `/healthz` and `/readyz`.

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
    routing::get,
};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::gateway::Gateway;

type Parts = State<(Arc<Gateway>, CancellationToken)>;

pub(crate) fn routes(gateway: Arc<Gateway>, draining: CancellationToken) -> Router {
    let routes = Router::new().route("/metrics", get(metrics));
    routes
        .route("/healthz", get(alive))
        .route("/readyz", get(ready))
        .with_state((gateway, draining))
}

/// For the console's port, where anyone may ask. A stranger must not make the store write, so
/// readiness is that of the gateway's own latest commit, which is never more than 10 s old.
pub(crate) fn for_balancers(gateway: Arc<Gateway>, draining: CancellationToken) -> Router {
    let routes = Router::new().route("/healthz", get(alive));
    routes.route("/readyz", get(lately_ready)).with_state((gateway, draining))
}

pub(crate) fn while_waiting(why: watch::Receiver<String>) -> Router {
    let unready = move || {
        let why = format!("waiting for the database: {}", *why.borrow());
        async { verdict(Some(why)) }
    };
    Router::new().route("/healthz", get(async || verdict(None))).route("/readyz", get(unready))
}

async fn lately_ready(State((gateway, draining)): Parts) -> impl IntoResponse {
    verdict(match (draining.is_cancelled(), gateway.store.takes_writes()) {
        (true, _) => Some("the gateway is stopping".into()),
        (false, false) => Some("the store takes no writes; the gateway's log says why".into()),
        (false, true) => None,
    })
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
    let why = gateway.store.failure().map_or("it does not answer".into(), |it| it.to_string());
    verdict(beaten.is_err().then(|| format!("the store takes no writes: {why}")))
}

fn verdict(problem: Option<String>) -> (StatusCode, String) {
    problem.map_or((StatusCode::OK, "ok\n".into()), |why| {
        (StatusCode::SERVICE_UNAVAILABLE, why + "\n")
    })
}

#[cfg(test)]
mod tests {
    use std::{sync::mpsc, time::Duration};

    use tokio::sync::oneshot;

    use super::*;

    use crate::tests::rig::Rig;

    /// What `/healthz` and `/readyz` answer.
    async fn statuses(rig: &Rig, draining: &CancellationToken) -> [u16; 2] {
        let parts = || State((rig.gateway.clone(), draining.clone()));
        let answers = [alive(parts()).await.into_response(), ready(parts()).await.into_response()];
        answers.map(|answer| answer.status().as_u16())
    }

    #[tokio::test]
    async fn a_gateway_that_is_stopping_is_alive_and_not_ready() {
        let (rig, draining) = (Rig::new("").await, CancellationToken::new());
        assert_eq!(statuses(&rig, &draining).await, [200, 200]);
        draining.cancel();
        assert_eq!(statuses(&rig, &draining).await, [200, 503]);
    }

    #[tokio::test]
    async fn a_held_writer_is_not_ready_and_after_two_minutes_not_alive() {
        let (rig, draining) = (Rig::new("").await, CancellationToken::new());
        let ((begin, begun), (release, released)) = (oneshot::channel(), mpsc::channel::<()>());
        let gateway = rig.gateway.clone();
        let held = tokio::spawn(async move {
            let hold = gateway.store.write(move |_| {
                begin.send(()).unwrap();
                Ok::<_, avouch_store::StoreError>(released.recv())
            });
            drop(hold.await);
        });
        begun.await.unwrap();
        assert_eq!(statuses(&rig, &draining).await, [200, 503]);
        rig.gateway.store.age_latest_round(Duration::from_secs(120));
        assert_eq!(statuses(&rig, &draining).await, [503, 503]);
        drop(release);
        held.await.unwrap();
        rig.gateway.store.now().await.unwrap();
        assert_eq!(statuses(&rig, &draining).await, [200, 200]);
    }
}

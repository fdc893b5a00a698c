//! The provider, and the limits on strangers who make us call it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use avouch_limiter::{Budget, Spent};
use avouch_protocol::{Port, Refusal, Timestamp};
use avouch_sources::oidc::{Oidc, Provider};
use axum::http::StatusCode;
use dashmap::DashMap;
use tokio::{
    sync::{Mutex, Semaphore},
    task::spawn_blocking,
};

use crate::{
    error::{Error, Result},
    gateway::Gateway,
    serve::web::failure::Failure,
};

/// An office behind one address signs in within a few minutes.
const CALLS_PER_PORT: Budget = Budget::new(20, 300);

/// More ports than this share one budget.
const MOST_PORTS: usize = 50_000;

const MOST_CALLS_TO_PROVIDER: usize = 16;

const DESCRIPTION_KEPT_FOR: Duration = Duration::from_secs(300);
const FAILURE_KEPT_FOR: Duration = Duration::from_secs(2);

type Description = Result<Arc<Provider>, String>;

pub(crate) struct Shared {
    pub(crate) gateway: Arc<Gateway>,
    description: Mutex<Option<(Instant, Description)>>,
    calls: DashMap<Option<Port>, Spent>,
    places: Arc<Semaphore>,
}

impl Shared {
    pub(crate) fn new(gateway: Arc<Gateway>) -> Self {
        let places = Semaphore::new(MOST_CALLS_TO_PROVIDER).into();
        Self { gateway, description: Mutex::default(), calls: DashMap::new(), places }
    }

    pub(crate) fn settings(&self) -> Result<&Oidc> {
        self.gateway.settings.oidc.as_ref().ok_or_else(|| {
            Error::Conflict(
                "this gateway has no provider; an officer can add [oidc] to gateway.toml".into(),
            )
        })
    }

    /// Counts a call that needs no sign-in.
    pub(crate) fn admit(&self, from: &Port) -> Result<(), Failure> {
        let (now, mut port) = (Timestamp::now(), Some(from.clone()));
        let is_new = !self.calls.contains_key(&port);
        if is_new && self.calls.len() >= MOST_PORTS {
            port = None;
        }
        let is_admitted = {
            let mut spent = self.calls.entry(port.clone()).or_default();
            CALLS_PER_PORT.spend(*spent, now).map(|next| *spent = next).is_some()
        };
        if is_admitted && port.is_none() {
            self.calls.retain(|_, spent| spent.expires() > now);
        }
        is_admitted
            .then_some(())
            .ok_or(Failure(StatusCode::TOO_MANY_REQUESTS, Refusal::Throttled.advice().into()))
    }

    pub(crate) async fn provider(&self) -> Result<Arc<Provider>> {
        let (settings, mut kept) = (self.settings()?.clone(), self.description.lock().await);
        let description = match kept.clone().filter(|(until, _)| Instant::now() < *until) {
            Some((_, description)) => description,
            None => {
                let found = spawn_blocking(move || Provider::discover(&settings)).await?;
                let until = Instant::now()
                    + if found.is_ok() { DESCRIPTION_KEPT_FOR } else { FAILURE_KEPT_FOR };
                kept.insert((until, found.map(Arc::new).map_err(|error| format!("{error:#}"))))
                    .1
                    .clone()
            }
        };
        description.map_err(|why| {
            Error::Unavailable(format!("the gateway cannot use its provider: {why}"))
        })
    }

    pub(crate) async fn ask_provider<T: Send + 'static>(
        &self,
        ask: impl FnOnce(&Provider, &Oidc) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (provider, settings) = (self.provider().await?, self.settings()?.clone());
        let place = self.places.clone().acquire_owned().await.map_err(Error::internal)?;
        let answer = spawn_blocking(move || (ask(&provider, &settings), place).0).await?;
        answer.map_err(|error| Error::Unacceptable(format!("{error:#}")))
    }
}

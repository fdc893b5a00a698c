//! What every delivery needs of its gateway.

use std::sync::Arc;

use avouch_protocol::HostName;
use avouch_store::Store;
use tokio::{task::spawn_blocking, time::timeout};

use crate::alerts::{cursor::LEASE, failure::Failure};

#[derive(Clone)]
pub(crate) struct Courier {
    pub store: Arc<Store>,
    pub gateway: HostName,
    /// Is told whether each try succeeded.
    pub observer: Arc<dyn Fn(bool) + Send + Sync>,
}

impl Courier {
    /// A mail server may take minutes, and meanwhile `renew_lease` keeps other gateways off.
    pub(crate) async fn carry<F: Future>(
        &self,
        deliver: impl FnOnce() -> Result<(), Failure> + Send + 'static,
        renew_lease: impl Fn() -> F,
    ) -> Result<(), Failure> {
        let mut delivery = spawn_blocking(deliver);
        let result = loop {
            match timeout(LEASE.duration() / 4, &mut delivery).await {
                Ok(ended) => break ended.unwrap_or_else(|panic| Err(Failure::unreachable(panic))),
                Err(_) => drop(renew_lease().await),
            }
        };
        (self.observer)(result.is_ok());
        result
    }
}

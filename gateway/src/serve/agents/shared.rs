//! What all connections share.

use std::sync::Arc;

use avouch_protocol::wire::Reply;
use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use crate::{gateway::Gateway, serve::agents::connection_table::ConnectionTable};

/// What every connection can see.
pub(crate) struct Shared {
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) connections: Arc<ConnectionTable>,
    pub(crate) draining: CancellationToken,
}

pub(crate) type PendingReply = BoxFuture<'static, Reply>;

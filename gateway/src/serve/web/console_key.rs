//! The certificate that a gateway makes for its console.

use avouch_protocol::Bytes;
use avouch_store::state;
use serde::{Deserialize, Serialize};

/// It is kept, under the names that it holds, so that a browser need be told to trust it only once.
#[derive(Serialize, Deserialize)]
pub(crate) struct SelfSigned {
    pub certificate: Bytes,
    pub sealed_key: Bytes,
}
state!(SelfSigned = "console certificate");

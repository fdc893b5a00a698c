//! Officers' commands, passed on with this host's word for who gives them.

use avouch_protocol::{
    local::Reply,
    wire::{self, Part, Request},
};

use super::{Answer, Call};
use crate::logins::Provenance;

impl Call<'_> {
    pub(super) async fn admin(&self, part: Part) -> Answer {
        let (caller, Provenance { via, is_service, .. }) = self.own_login_account().await?;
        match self.agent.uplink.ask_once(Request::Admin { caller, part, via, is_service }).await {
            wire::Reply::Answer { json } => Ok(Reply::Answer { json }),
            wire::Reply::Done => Ok(Reply::Done),
            other => Err(other.into_refusal()),
        }
    }
}

//! Commands from enrolled hosts.

use std::sync::{Arc, Mutex, PoisonError};

use avouch_policy::{Host, Rank, decision};
use avouch_protocol::{
    Account, Address, Id, Refusal, frame,
    wire::{Part, Reply},
};
use avouch_store::{Event, Kind, Urgency};

use crate::{
    admin::socket::answer,
    gateway::Gateway,
    officers::actor::Actor,
    serve::agents::call::{CallError, Queueing, in_transaction},
};

const MAX_COMMAND: usize = 32 << 20;

/// The one long command that a connection may be in the middle of: whose, which, and its start.
#[derive(Default)]
pub(crate) struct Upload(Mutex<Option<(u32, Id, Vec<u8>)>>);

impl Upload {
    /// The whole command, once this is its last part.
    fn add(&self, uid: u32, part: &Part) -> Result<Option<Vec<u8>>, Refusal> {
        let mut slot = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if part.offset == 0 {
            *slot = Some((uid, part.command, Vec::new()));
        }
        let continues = |(owner, command, so_far): &mut (u32, Id, Vec<u8>)| {
            (*owner, *command, so_far.len() as u64) == (uid, part.command, part.offset)
        };
        let (.., mut bytes) = slot.take_if(continues).ok_or(Refusal::Busy)?;
        if bytes.len() + part.bytes.len() > MAX_COMMAND {
            return Err(Refusal::TooLarge);
        }
        bytes.extend_from_slice(&part.bytes);
        if part.is_last {
            return Ok(Some(bytes));
        }
        *slot = Some((uid, part.command, bytes));
        Ok(None)
    }
}

/// Who gives a command, as their host describes them.
pub(crate) struct Commander {
    pub(crate) caller: Account,
    pub(crate) via: Option<u64>,
    pub(crate) is_service: bool,
}

pub(crate) async fn take_command(
    gateway: &Arc<Gateway>,
    host: &Host,
    commander: Commander,
    (upload, part): (&Upload, Part),
) -> Result<Reply, Refusal> {
    let uid = commander.caller.uid;
    let origin = Some(Address { account: commander.caller.name.clone(), host: host.name.clone() });
    let actor = actor_of(gateway, host, commander).await.inspect_err(|reason| {
        gateway
            .refusal_counter
            .count(Event { origin, ..Event::of(Kind::Refused).because(*reason) });
    })?;
    let directory = gateway.store.directory();
    let command = match part {
        Part { offset: 0, is_last: true, bytes, .. } => bytes.to_vec(),
        _ if actor.rank(&directory)? < Rank::Officer => return Err(Refusal::NoRole),
        _ => match upload.add(uid, &part)? {
            Some(command) => command,
            None => return Ok(Reply::Done),
        },
    };
    let json = answer(gateway, &actor, &command).await;
    let fits = json.len() < frame::MAX_REPLY - 1024;
    fits.then(|| Reply::Answer { json: json.into() }).ok_or(Refusal::TooLarge)
}

async fn actor_of(
    gateway: &Arc<Gateway>,
    host: &Host,
    commander: Commander,
) -> Result<Actor, Refusal> {
    let Commander { caller, via, is_service } = commander;
    // A lock must get through on a full disk too.
    in_transaction(
        gateway,
        host,
        Queueing::at(Urgency::Critical),
        move |call| -> Result<_, CallError> {
            if is_service {
                decision::admits_services(call.directory, &caller, call.host)?;
            }
            let came_through = call.earlier_hops(via)?.into_iter().map(|hop| hop.origin).collect();
            let actor = Actor::on_host(call.directory, caller.clone(), call.host, came_through)?;
            call.pin(&caller)?;
            Ok(actor)
        },
    )
    .await
}

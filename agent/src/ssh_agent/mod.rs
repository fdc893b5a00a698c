//! The socket that ssh takes for its agent. It offers a ticket first, then the person's own keys.

mod message;
mod relay;
mod ticket;

use std::sync::Arc;

use avouch_protocol::{Refusal, frame, report::Report};
use tokio::net::UnixStream;

pub(crate) use self::{message::SUCCESS, relay::OwnAgents};
use self::{
    message::{Bind, FAILURE, MAX_MESSAGE, REQUEST_IDENTITIES, Request},
    relay::{PATIENT, QUICK, Relay},
    ticket::{Destination, Ticket},
};
use crate::{caller::Caller, daemon::Agent};

/// A socket moves only down this list, so it earns one ticket at most.
enum Stage {
    Unbound,
    Bound(Destination),
    Offered(Box<Ticket>),
    /// Nothing more of ours is to be had here.
    Relaying,
}

struct Conversation<'a> {
    agent: &'a Agent,
    caller: &'a Caller,
    stage: Stage,
    relay: Relay<'a>,
}

pub(crate) fn turn_away(_: Refusal) -> Vec<u8> {
    frame::wrap(&[FAILURE])
}

pub(crate) async fn serve(agent: Arc<Agent>, caller: Caller, mut socket: UnixStream) {
    let relay = Relay::new(&agent.own_agents, &caller);
    let mut conversation =
        Conversation { agent: &agent, caller: &caller, stage: Stage::Unbound, relay };
    while let Some(read) = frame::read(&mut socket, MAX_MESSAGE).await.transpose() {
        let reply = match &read {
            Ok(message) => conversation.answer(message).await,
            Err(_) => vec![FAILURE],
        };
        if frame::write(&mut socket, &frame::wrap(&reply)).await.is_err() || read.is_err() {
            break;
        }
    }
    conversation.withdraw();
}

impl Conversation<'_> {
    async fn answer(&mut self, message: &[u8]) -> Vec<u8> {
        match (Request::parse(message), &self.stage) {
            (Request::Bind(bind), _) => self.bind(bind, message),
            (Request::Probe, _) => vec![SUCCESS],
            (Request::List, _) => self.list().await,
            (Request::Sign { key, data }, Stage::Offered(ticket))
                if *key == *ticket.certificate =>
            {
                let Some(signature) = ticket.sign(data) else { return vec![FAILURE] };
                self.stage = Stage::Relaying;
                message::signed(&signature)
            }
            _ => self.relay.ask(message, PATIENT).await.unwrap_or(vec![FAILURE]),
        }
    }

    /// Under `ssh -A` the first bind is the local ssh's and says so. Later ones are the far
    /// side's, which can claim what it likes, so only the first counts.
    fn bind(&mut self, bind: Option<Bind<'_>>, message: &[u8]) -> Vec<u8> {
        let is_first = matches!(self.stage, Stage::Unbound);
        self.withdraw();
        self.relay.note_bind(message);
        let Some(bind) = bind else { return vec![FAILURE] };
        if is_first {
            self.relay.serve_session(bind.session);
            let destination =
                Destination::verify(&bind, &self.agent.state.known().trust().ssh_host);
            self.stage = destination.map_or(Stage::Relaying, Stage::Bound);
        }
        vec![SUCCESS]
    }

    async fn list(&mut self) -> Vec<u8> {
        let stage = std::mem::replace(&mut self.stage, Stage::Relaying);
        let ours = async {
            let Stage::Bound(destination) = stage else { return stage };
            let ticket = destination.ticket(self.agent, self.caller).await;
            let ticket =
                ticket.inspect_err(|refusal| tracing::debug!(%refusal, "no ticket for ssh"));
            ticket.map_or(Stage::Relaying, |ticket| Stage::Offered(ticket.into()))
        };
        let theirs;
        (self.stage, theirs) = tokio::join!(ours, self.relay.ask(&[REQUEST_IDENTITIES], QUICK));
        let certificate = match &self.stage {
            Stage::Offered(ticket) => Some(&ticket.certificate[..]),
            _ => None,
        };
        message::identities(certificate, theirs.as_deref())
    }

    /// Ends our part, and reports a ticket that was offered and not used.
    fn withdraw(&mut self) {
        if let Stage::Offered(ticket) = std::mem::replace(&mut self.stage, Stage::Relaying) {
            self.agent.spool.add(&Report::Unused { ticket: ticket.id() });
        }
    }
}

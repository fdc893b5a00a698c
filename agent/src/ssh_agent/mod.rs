//! The socket that ssh takes for its agent. It offers a ticket first, then the person's own keys.

mod message;
mod relay;
mod ticket;

use std::{pin::pin, sync::Arc, time::Duration};

use avouch_protocol::{Refusal, frame, report::Report};
use data_encoding::BASE64;
use futures_util::future::maybe_done;
use tokio::{
    net::UnixStream,
    time::{sleep, timeout},
};

use self::{
    message::{Bind, FAILURE, MAX_MESSAGE, REQUEST_IDENTITIES, Request, SUCCESS},
    relay::Relay,
    ticket::{Peer, Ticket},
};
use crate::{
    agent::Agent,
    caller::{Caller, has_hung_up},
    ssh_client::{Approach, Settings},
};

pub(crate) use self::message::TICKET;

/// With a ticket in hand, the own agent's keys are waited for no longer than this.
const OWN_KEYS_DEADLINE: Duration = Duration::from_secs(10);

/// A socket moves only down this list, so it earns one ticket at most.
enum Stage {
    Unbound,
    Due(Peer),
    Offered(Box<Ticket>),
    /// Nothing more of ours is to be had here.
    Relaying,
}

struct Conversation<'a> {
    agent: &'a Agent,
    caller: &'a Caller,
    stage: Stage,
    relay: Relay,
    /// The ID of the ssh connection, from the first bind.
    session: Option<Vec<u8>>,
    /// The one bind so far is for a login, so ssh itself is asking.
    is_login: bool,
    is_examined: bool,
    settings: Option<Settings>,
}

pub(crate) fn turn_away(_: Refusal) -> Vec<u8> {
    frame::wrap(&[FAILURE])
}

pub(crate) async fn serve(agent: Arc<Agent>, caller: Caller, mut socket: UnixStream) {
    let mut conversation = Conversation {
        agent: &agent,
        caller: &caller,
        stage: Stage::Unbound,
        relay: Relay::default(),
        session: None,
        is_login: false,
        is_examined: false,
        settings: None,
    };
    while let Some(read) = frame::read(&mut socket, MAX_MESSAGE).await.transpose() {
        let reply = match &read {
            Ok(message) => tokio::select! {
                reply = conversation.answer(message) => reply,
                () = hang_up(&socket) => break,
            },
            Err(_) => vec![FAILURE],
        };
        if frame::write(&mut socket, &frame::wrap(&reply)).await.is_err() || read.is_err() {
            break;
        }
    }
    conversation.withdraw();
}

async fn hang_up(socket: &UnixStream) {
    loop {
        sleep(Duration::from_secs(1)).await;
        if has_hung_up(socket) {
            return;
        }
    }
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
            _ => {
                self.examine(None).await;
                self.relay.ask(message).await.unwrap_or(vec![FAILURE])
            }
        }
    }

    /// Under `ssh -A` the first bind is the local ssh's and says so. Later ones are the far
    /// side's, which can claim what it likes, so only the first counts.
    fn bind(&mut self, bind: Option<Bind<'_>>, message: &[u8]) -> Vec<u8> {
        let is_first = matches!(self.stage, Stage::Unbound);
        self.withdraw();
        self.relay.note_bind(message);
        self.is_login = is_first && bind.as_ref().is_some_and(|it| !it.is_forwarding);
        let Some(bind) = bind else { return vec![FAILURE] };
        if is_first {
            self.session = Some(bind.session.to_vec());
            self.stage = Peer::verify(&bind).map_or(Stage::Relaying, Stage::Due);
        }
        vec![SUCCESS]
    }

    async fn examine(&mut self, approach: Option<&Approach>) {
        if !std::mem::replace(&mut self.is_examined, true) {
            let session = self.session.clone().or_else(|| self.caller.process.start_mark());
            let host = approach.map(|it| &it.host);
            let client = self
                .agent
                .clients
                .examine(&self.agent.state.dirs, self.caller, session.as_deref(), host)
                .await;
            self.relay.attach(client.own_agent.filter(|_| !self.caller.is_sshd()));
            self.settings = client.settings;
        }
    }

    async fn list(&mut self) -> Vec<u8> {
        let approach = self.agent.clients.approach_of(self.caller);
        // ssh lists its keys once before it logs in, and that uses its announcement up. So none is
        // left for the requests that `ssh -A` forwards, which look the same.
        if matches!(self.stage, Stage::Unbound) && approach.as_ref().is_some_and(|it| !it.will_bind)
        {
            (self.stage, self.is_login) = (Stage::Due(Peer::Announced), true);
        }
        self.examine(approach.as_ref()).await;
        let is_new = matches!(self.stage, Stage::Due(_));
        let answer = self.gather(approach).await.unwrap_or_default();

        let (settings, mut theirs) = (self.settings.as_ref(), message::keys_in(&answer));
        if let Some(only) = settings.and_then(|it| it.only_keys.as_ref()).filter(|_| self.is_login)
        {
            theirs.retain(|(key, _)| only.contains(&BASE64.encode(key)));
        }
        let own_keys = theirs.len() + settings.map_or(0, |it| it.key_files);
        if let Stage::Offered(ticket) = &self.stage
            && is_new
            && !ticket.is_worth_a_try(self.agent, own_keys).await
        {
            self.withdraw();
        }
        let certificate = match &self.stage {
            Stage::Offered(ticket) => Some(&ticket.certificate[..]),
            _ => None,
        };
        message::identities(certificate, theirs)
    }

    /// Asks for a ticket, if one is due, and at the same time for the own agent's keys.
    async fn gather(&mut self, approach: Option<Approach>) -> Option<Vec<u8>> {
        let (agent, caller) = (self.agent, self.caller);
        let stage = std::mem::replace(&mut self.stage, Stage::Relaying);
        let settings = self.settings.as_ref().filter(|it| !it.names_key);
        let ours = async {
            let Stage::Due(peer) = stage else { return stage };
            let Some(settings) = settings else { return Stage::Relaying };
            let (host, account) = match (&peer, approach) {
                // An announcement may come before the line that sends ssh elsewhere.
                (Peer::Announced, _) => (settings.host.clone(), settings.account.clone()),
                _ if !settings.can_bind => return Stage::Relaying,
                (_, Some(approach)) => (Some(approach.host), approach.account),
                (_, None) => (settings.host.clone(), None),
            };
            let ticket = peer.ticket(agent, caller, host.as_ref(), account).await;
            let ticket =
                ticket.inspect_err(|refusal| tracing::debug!(%refusal, "no ticket for ssh"));
            ticket.map_or(Stage::Relaying, |ticket| Stage::Offered(ticket.into()))
        };
        let (mut ours, mut theirs) =
            (pin!(ours), pin!(maybe_done(self.relay.ask(&[REQUEST_IDENTITIES]))));
        self.stage = tokio::select! {
            stage = &mut ours => stage,
            () = &mut theirs => ours.await,
        };
        match self.stage {
            Stage::Offered(_) => timeout(OWN_KEYS_DEADLINE, &mut theirs).await.ok()?,
            _ => theirs.as_mut().await,
        }
        theirs.take_output()?
    }

    /// Ends our part, and reports a ticket that was offered and not used.
    fn withdraw(&mut self) {
        if let Stage::Offered(ticket) = std::mem::replace(&mut self.stage, Stage::Relaying) {
            self.agent.spool.add(&Report::Unused { ticket: ticket.id() });
        }
    }
}

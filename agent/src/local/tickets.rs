//! Printed tickets, and what people ask about themselves.

use avouch_protocol::{
    AccountName, HostName, Id, PrintedTicket, Refusal, ServiceName,
    assertion::Ask,
    local::Reply,
    report::LocalRefusal,
    wire::{self, Presentation, Presented, Request},
};

use avouch_telemetry::Step;

use super::{Answer, Call};
use crate::uplink::Need;

impl Call<'_> {
    pub(super) async fn ticket(
        &self,
        target: HostName,
        account: Option<AccountName>,
        service: ServiceName,
    ) -> Answer {
        if self.caller.is_sshd() {
            return Err(self.refuse(Refusal::CallerIsSshd, Some(&service)).await);
        }
        let (caller, login_uid) = (self.own_account().await?, self.caller.login_uid);
        let via = self.agent.logins.event_around(&self.caller.process);
        let ask = Ask { caller, login_uid, target, service, account, ssh: None, via };
        match self.agent.uplink.vouch(|| ask.clone()).await {
            wire::Reply::Printed { ticket } => Ok(Reply::Ticket { ticket }),
            other => Err(other.into_refusal()),
        }
    }

    /// The ticket names its account, and this host must say what that name means here.
    pub(super) async fn redeem(&self, ticket: PrintedTicket, service: ServiceName) -> Answer {
        self.must_speak_for(&service).await?;
        let ticket = Presented::Printed(ticket);
        let mut presented = Presentation { ticket, service, account: None, source: None };
        let name = self.allowed(presented.clone()).await?;
        presented.account =
            Some(self.agent.accounts.by_name(&name).await.inspect_err(|reason| {
                let (reason, service) = (*reason, Some(presented.service.clone()));
                let refusal = LocalRefusal { reason, account: None, service, source: None };
                self.agent.spool.count_refusal(refusal);
            })?);
        Ok(Reply::Redeemed(self.spend(presented).await?))
    }

    /// The account that the ticket would open.
    pub(super) async fn allowed(&self, presented: Presentation) -> Result<AccountName, Refusal> {
        match self.present("offer", Request::Check(presented)).await {
            wire::Reply::Allowed { account } => Ok(account),
            other => Err(other.into_refusal()),
        }
    }

    pub(super) async fn spend(&self, presented: Presentation) -> Result<Box<wire::Login>, Refusal> {
        match self.present("login", Request::Redeem { presented, attempt: Id::random() }).await {
            wire::Reply::Redeemed(login) => Ok(login),
            other => Err(other.into_refusal()),
        }
    }

    pub(super) async fn whoami(&self) -> Answer {
        match self.ask(Request::Whoami { account: self.own_account().await? }).await {
            wire::Reply::Routes(routes) => Ok(Reply::Routes(routes)),
            other => Err(other.into_refusal()),
        }
    }

    pub(super) async fn last(&self, before: Option<u64>) -> Answer {
        match self.ask(Request::Last { account: self.own_account().await?, before }).await {
            wire::Reply::History(history) => Ok(Reply::History(history)),
            other => Err(other.into_refusal()),
        }
    }

    async fn present(&self, step: &'static str, request: Request) -> wire::Reply {
        let (step, ticket) = (Step::begin(step), request.ticket());
        let reply = self.ask(request).await;
        step.end(ticket, reply.refusal());
        reply
    }

    async fn ask(&self, request: Request) -> wire::Reply {
        self.agent.uplink.ask(Need::Gateway, request).await
    }
}

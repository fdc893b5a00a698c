//! Which sockets earn a ticket, and what its key will sign.

use avouch_pki::HostKey;
use avouch_protocol::{
    AccountName, Bytes, Digest, HostName, Id, Refusal, ServiceName, Signature, SigningKey, SshName,
    TicketId,
    assertion::{Ask, SshAsk},
    report::LocalRefusal,
    view::Server,
    wire::{Reply, Request},
};

use super::message::{Bind, UserAuth};
use crate::{agent::Agent, caller::Caller, logins::Provenance, uplink::GatewayNeed};

/// A ticket, and the three passwords that ssh asks for.
const OTHER_TRIES: usize = 4;

/// The other end of one ssh connection.
pub(super) enum Peer {
    /// It has signed the connection's ID.
    Bound { fingerprint: Digest, host_key: Vec<u8>, session: Vec<u8> },
    /// An ssh older than 8.9 has given its name, and only that ssh checks its key.
    Announced,
}

/// The host of the fleet that a peer is.
struct Target {
    id: Id,
    name: HostName,
    tries: Option<u32>,
}

/// A certificate, and the key that exists only to use it once.
pub(super) struct Ticket {
    pub(super) certificate: Bytes,
    key: SigningKey,
    peer: Peer,
    target: Target,
}

impl Peer {
    /// Requests that follow a forwarding bind come from the far side, so that earns nothing.
    pub(super) fn verify(bind: &Bind<'_>) -> Option<Self> {
        let key = HostKey::parse(bind.host_key).filter(|_| !bind.is_forwarding)?;
        let (host_key, session) = (bind.host_key.to_vec(), bind.session.to_vec());
        let peer = Self::Bound { fingerprint: key.fingerprint(), host_key, session };
        key.verifies(bind.session, bind.signature).then_some(peer)
    }

    /// Machines made from one image share a key, and any host can claim another's. So among several,
    /// only the one that ssh meant will do.
    fn identify(&self, servers: &[Server], meant: Option<&SshName>) -> Option<Target> {
        let Self::Bound { fingerprint, .. } = self else {
            let is_named = |it: &&Server| it.names().any(|name| Some(&name) == meant);
            return servers.iter().find(is_named).map(Target::of);
        };
        let holders: Vec<_> = servers.iter().filter(|it| it.keys.contains(fingerprint)).collect();
        let is_meant = |it: &&Server| {
            it.names().chain(it.former_address.clone()).any(|name| Some(&name) == meant)
        };
        let only = holders.first().copied().filter(|_| holders.len() == 1);
        only.or_else(|| holders.iter().copied().find(is_meant)).map(Target::of)
    }

    pub(super) async fn ticket(
        self,
        agent: &Agent,
        caller: &Caller,
        meant: Option<&SshName>,
        wanted: Option<AccountName>,
    ) -> Result<Ticket, Refusal> {
        let known = agent.state.known();
        let target = self.identify(&known.fleet().servers, meant).ok_or(Refusal::UnknownHost)?;
        let account = agent.accounts.by_uid(caller.uid).await?;
        let provenance = if caller.is_sshd() {
            Err(Refusal::CallerIsSshd)
        } else {
            agent.logins.provenance(caller)
        };
        let Provenance { via, login, login_uid, is_service } =
            provenance.inspect_err(|&reason| {
                let (account, source) = (Some(account.clone()), Some(caller.source()));
                agent.spool.count_refusal(LocalRefusal {
                    reason,
                    account,
                    service: Some(ServiceName::ssh()),
                    source,
                });
            })?;
        let mut key = None;
        // A ticket is known by its key, so each try has a new one.
        let ask = || Ask {
            caller: account.clone(),
            login_uid,
            is_service,
            target: target.name.clone(),
            service: ServiceName::ssh(),
            account: wanted.clone(),
            ssh: Some(SshAsk { key: key.insert(SigningKey::generate()).public(), host: target.id }),
            via,
            login,
        };
        match (agent.uplink.vouch(ask).await, key) {
            (Reply::Certificate { certificate }, Some(key)) => {
                Ok(Ticket { certificate, key, peer: self, target })
            }
            (other, _) => Err(other.into_refusal()),
        }
    }
}

impl Target {
    fn of(Server { id, name, tries, .. }: &Server) -> Self {
        Self { id: *id, name: name.clone(), tries: *tries }
    }
}

impl Ticket {
    pub(super) fn id(&self) -> TicketId {
        TicketId::of_ssh_key(&self.key.public())
    }

    /// A ticket that sshd declines uses up one of its tries. Where the person's own keys may need
    /// them all, the target's agent must first show that it is there to take the ticket.
    pub(super) async fn is_worth_a_try(&self, agent: &Agent, own_keys: usize) -> bool {
        if self.target.tries.is_none_or(|tries| own_keys + OTHER_TRIES <= tries as usize) {
            return true;
        }
        let reply =
            agent.uplink.ask(GatewayNeed::Gateway, Request::Rouse { host: self.target.id }).await;
        matches!(reply, Reply::Done | Reply::Refused { reason: Refusal::Unsupported })
    }

    /// Signs a login with this certificate, on the bound connection if there is one, and nothing else.
    pub(super) fn sign(&self, data: &[u8]) -> Option<Signature> {
        let login = UserAuth::parse(data).filter(|it| it.key == &self.certificate[..])?;
        let is_meant = match &self.peer {
            Peer::Bound { host_key, session, .. } => {
                login.session == session && login.host_key.is_none_or(|key| key == host_key)
            }
            Peer::Announced => true,
        };
        is_meant.then(|| self.key.sign_foreign(data))
    }
}

#[cfg(test)]
mod tests {
    use avouch_protocol::frame::wrap;

    use super::*;
    use crate::ssh_agent::message::{
        Request,
        tests::{bind, user_auth},
    };

    struct Sshd {
        key: SigningKey,
        blob: Vec<u8>,
    }

    impl Sshd {
        fn new() -> Self {
            let key = SigningKey::generate();
            let blob = [wrap(b"ssh-ed25519"), wrap(key.public().as_bytes())].concat();
            Self { key, blob }
        }

        fn named(&self, name: &str) -> Server {
            Server {
                id: Id::random(),
                name: name.parse().unwrap(),
                aliases: Vec::new(),
                former_address: None,
                keys: vec![HostKey::from(self.key.public()).fingerprint()],
                key: None,
                tries: None,
                class: 0,
            }
        }

        fn verify(&self, message: &[u8]) -> Option<(Peer, Target)> {
            let Request::Bind(Some(bind)) = Request::parse(message) else { panic!("not a bind") };
            let peer = Peer::verify(&bind)?;
            peer.identify(&[self.named("db1")], None).map(|target| (peer, target))
        }

        fn bind(&self, signed: &[u8], is_forwarding: bool) -> Vec<u8> {
            bind(&self.blob, b"session", &self.key.sign_foreign(signed), is_forwarding)
        }
    }

    #[test]
    fn only_a_fleet_hosts_own_signature_without_forwarding_makes_a_destination() {
        let server = Sshd::new();
        assert!(server.verify(&server.bind(b"session", false)).is_some());
        assert!(server.verify(&server.bind(b"session", true)).is_none());
        assert!(server.verify(&server.bind(b"another", false)).is_none());
        assert!(server.verify(&Sshd::new().bind(b"session", false)).is_none());
    }

    #[test]
    fn a_key_that_several_hosts_claim_is_only_the_one_that_ssh_meant() {
        let sshd = Sshd::new();
        let (peer, _) = sshd.verify(&sshd.bind(b"session", false)).unwrap();
        let servers = ["db1", "db2"].map(|name| sshd.named(name));
        let found = |servers, meant: &str| {
            Some(peer.identify(servers, meant.parse().ok().as_ref())?.name.to_string())
        };
        assert_eq!(found(&servers[..1], "other").unwrap(), "db1");
        assert_eq!(found(&servers, "db2").unwrap(), "db2");
        assert_eq!(found(&servers, "other"), None);
    }

    #[test]
    fn a_tickets_key_signs_for_its_own_connection_only() {
        let server = Sshd::new();
        let (peer, target) = server.verify(&server.bind(b"session", false)).unwrap();
        let certificate = Bytes::from(*b"ticket");
        let ticket = Ticket { certificate, key: SigningKey::generate(), peer, target };
        let signs = |data: Vec<u8>| ticket.sign(&data).is_some();
        assert!(signs(user_auth(b"session", b"ticket", &server.blob)));
        assert!(!signs(user_auth(b"another", b"ticket", &server.blob)));
        assert!(!signs(user_auth(b"session", b"another", &server.blob)));
        assert!(!signs(user_auth(b"session", b"ticket", b"another")));
        assert!(!signs(b"any text".to_vec()));
    }
}

//! Which sockets earn a ticket, and what its key will sign.

use avouch_pki::HostCertificate;
use avouch_protocol::{
    Bytes, Refusal, ServiceName, Signature, SigningKey, TicketId,
    assertion::{Ask, SshAsk},
    report::LocalRefusal,
    ssh::AuthorityKey,
    wire::Reply,
};

use super::message::{Bind, UserAuth};
use crate::{caller::Caller, daemon::Agent};

/// A host of the fleet, which has shown that it is the other end of one ssh connection.
pub(super) struct Destination {
    host: HostCertificate,
    host_key: Vec<u8>,
    session: Vec<u8>,
}

/// A certificate, and the key that exists only to use it once.
pub(super) struct Ticket {
    pub(super) certificate: Bytes,
    key: SigningKey,
    destination: Destination,
}

impl Destination {
    /// Requests that follow a forwarding bind come from the far side, so that earns nothing.
    pub(super) fn verify(bind: &Bind<'_>, authorities: &[AuthorityKey]) -> Option<Self> {
        let host = HostCertificate::verify(bind.host_key, authorities)?;
        let is_proven = host.key.verifies_foreign(bind.session, bind.signature?);
        let (host_key, session) = (bind.host_key.to_vec(), bind.session.to_vec());
        (is_proven && !bind.is_forwarding).then_some(Self { host, host_key, session })
    }

    pub(super) async fn ticket(self, agent: &Agent, caller: &Caller) -> Result<Ticket, Refusal> {
        let account = agent.accounts.by_uid(caller.uid).await?;
        if caller.is_sshd() {
            let (reason, service) = (Refusal::CallerIsSshd, Some(ServiceName::ssh()));
            let (account, source) = (Some(account), Some(caller.source()));
            agent.spool.count_refusal(LocalRefusal { reason, account, service, source });
            return Err(reason);
        }
        let (via, mut key) = (agent.logins.event_around(&caller.process), None);
        let login = agent.logins.identify(&caller.process);
        // A ticket is known by its key, so each try has a new one.
        let ask = || Ask {
            caller: account.clone(),
            login_uid: caller.login_uid,
            target: self.host.name.clone(),
            service: ServiceName::ssh(),
            account: None,
            ssh: Some(SshAsk {
                key: key.insert(SigningKey::generate()).public(),
                host: self.host.id,
            }),
            via,
            login,
        };
        match (agent.uplink.vouch(ask).await, key) {
            (Reply::Certificate { certificate }, Some(key)) => {
                Ok(Ticket { certificate, key, destination: self })
            }
            (other, _) => Err(other.into_refusal()),
        }
    }
}

impl Ticket {
    pub(super) fn id(&self) -> TicketId {
        TicketId::of_ssh_key(&self.key.public())
    }

    /// Signs a login with this certificate on the bound connection, and nothing else.
    pub(super) fn sign(&self, data: &[u8]) -> Option<Signature> {
        let (login, bound) = (UserAuth::parse(data)?, &self.destination);
        let is_bound = login.session == bound.session
            && login.key == &self.certificate[..]
            && login.host_key.is_none_or(|key| key == bound.host_key);
        is_bound.then(|| self.key.sign_foreign(data))
    }
}

#[cfg(test)]
mod tests {
    use avouch_pki::{HostRequest, Keyring};
    use avouch_protocol::{Id, Span, Timestamp};

    use super::*;
    use crate::ssh_agent::message::{
        Request,
        tests::{bind, user_auth},
    };

    struct Server {
        key: SigningKey,
        certificate: Bytes,
        authorities: Vec<AuthorityKey>,
    }

    impl Server {
        fn new() -> Self {
            let (key, now, name) =
                (SigningKey::generate(), Timestamp::now(), &"db1".parse().unwrap());
            let (id, ssh_key) = (Id::random(), Some(key.public()));
            let host = HostRequest { id, name, aliases: &[], key: key.public(), ssh_key };
            let issued = Keyring::generate(now).unwrap().certify_host(&host, now, Span::days(1));
            let issued = issued.unwrap();
            let base64 = issued.ssh_certificate.unwrap().split(' ').nth(1).unwrap().to_owned();
            let certificate = serde_json::from_value(base64.into()).unwrap();
            Self { key, certificate, authorities: issued.trust.ssh_host }
        }

        fn verify(&self, message: &[u8]) -> Option<Destination> {
            let Request::Bind(Some(bind)) = Request::parse(message) else { panic!("not a bind") };
            Destination::verify(&bind, &self.authorities)
        }

        fn bind(&self, signed: &[u8], is_forwarding: bool) -> Vec<u8> {
            bind(&self.certificate, b"session", &self.key.sign_foreign(signed), is_forwarding)
        }
    }

    #[test]
    fn only_a_fleet_hosts_own_signature_without_forwarding_makes_a_destination() {
        let server = Server::new();
        assert!(server.verify(&server.bind(b"session", false)).is_some());
        assert!(server.verify(&server.bind(b"session", true)).is_none());
        assert!(server.verify(&server.bind(b"another", false)).is_none());
        assert!(server.verify(&Server::new().bind(b"session", false)).is_none());
    }

    #[test]
    fn a_tickets_key_signs_for_its_own_connection_only() {
        let server = Server::new();
        let destination = server.verify(&server.bind(b"session", false)).unwrap();
        let certificate = Bytes::from(*b"ticket");
        let ticket = Ticket { certificate, key: SigningKey::generate(), destination };
        let signs = |data: Vec<u8>| ticket.sign(&data).is_some();
        assert!(signs(user_auth(b"session", b"ticket", &server.certificate)));
        assert!(!signs(user_auth(b"another", b"ticket", &server.certificate)));
        assert!(!signs(user_auth(b"session", b"another", &server.certificate)));
        assert!(!signs(user_auth(b"session", b"ticket", b"another")));
        assert!(!signs(b"any text".to_vec()));
    }
}

//! The gateway's own certificate. Its key is made anew each time, and never leaves memory.

use std::sync::Arc;

use avouch_pki::Keyring;
use avouch_protocol::{
    SigningKey, Span, Timestamp,
    transport::{Identity, ServerTls},
};

use crate::gateway::Gateway;

pub(crate) struct Certificate {
    tls: ServerTls,
    keyring: Arc<Keyring>,
    issued: Timestamp,
}

impl Certificate {
    pub(crate) fn issue(gateway: &Gateway) -> anyhow::Result<Self> {
        let keyring = gateway.store.directory().keyring.clone();
        let (key, issued) = (SigningKey::generate(), Timestamp::now());
        let names: Vec<_> = gateway.member.names().cloned().collect();
        let lifetime = gateway.settings.gateway_certificate_lifetime;
        let chain = keyring.certify_gateway(&key.public(), &names, issued, lifetime)?;
        let tls = ServerTls::new(Identity { chain: &chain, key: &key }, &keyring.issuers())?;
        Ok(Self { tls, keyring, issued })
    }

    pub(crate) fn tls(&self) -> ServerTls {
        self.tls.clone()
    }

    /// At half its life, when the authorities change, or when the clock is set back.
    pub(crate) fn is_due(&self, gateway: &Gateway) -> bool {
        let half = Span::from_millis(gateway.settings.gateway_certificate_lifetime.millis() / 2);
        !(Span::ZERO..half).contains(&(Timestamp::now() - self.issued))
            || !Arc::ptr_eq(&self.keyring, &gateway.store.directory().keyring)
    }
}

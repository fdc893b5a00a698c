//! `[alerts]` in `gateway.toml`.

use std::{collections::HashSet, sync::Arc};

use avouch_policy::Hosts;
use avouch_protocol::{AccountName, PersonId, ServiceName};
use serde::Deserialize;

use crate::alerts::{message::Sink, smtp::Smtp, syslog::Syslog, webhook::Webhook};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Alerts {
    pub login: Vec<WatchedLogin>,
    pub(crate) webhook: Vec<Arc<Webhook>>,
    pub smtp: Vec<Arc<Smtp>>,
    pub(crate) syslog: Vec<Arc<Syslog>>,
}

/// Logins that raise an alert. Each field that is set must match.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct WatchedLogin {
    pub account: Option<AccountName>,
    pub person: Option<PersonId>,
    pub host: Option<Hosts>,
    pub service: Option<ServiceName>,
}

impl Alerts {
    pub(crate) fn sinks(&self) -> Vec<Arc<dyn Sink>> {
        let webhooks = self.webhook.iter().map(|sink| sink.clone() as Arc<dyn Sink>);
        let mail =
            self.smtp.iter().flat_map(Smtp::recipients).map(|it| Arc::new(it) as Arc<dyn Sink>);
        let syslogs = self.syslog.iter().map(|sink| sink.clone() as Arc<dyn Sink>);
        let mut seen = HashSet::new();
        webhooks.chain(mail).chain(syslogs).filter(|sink| seen.insert(sink.identity())).collect()
    }

    pub(crate) fn holds_secrets(&self) -> bool {
        !self.webhook.is_empty() || self.smtp.iter().any(|smtp| smtp.has_password())
    }
}

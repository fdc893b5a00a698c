//! `avouch host invite`, and the invitations that are out.

use std::num::NonZeroU32;

use anyhow::{Result, bail, ensure};
use avouch_pki::Token;
use avouch_policy::{Label, NamePattern};
use avouch_protocol::{HostName, Secret, Span};
use serde::{Deserialize, Serialize};

use crate::{
    admin::{
        call::{AdminCall, Change},
        outcome::Outcome,
    },
    hosts::{
        aliases::MAX_ALIASES,
        changes::merge_labels,
        invitation::{ID_LENGTH, Invitation, about, row},
    },
    officers::actor::NOTHING,
};

#[derive(clap::Args, Serialize, Deserialize)]
pub struct Invite {
    /// The name by which people reach the host, or a pattern such as 'web-*'
    name: NamePattern,
    /// A label by which links and rules can name the host
    #[arg(long = "label", value_name = "KEY=VALUE")]
    labels: Vec<Label>,
    /// Another name or IPv4 address by which people reach the host
    #[arg(long = "alias", value_name = "NAME")]
    aliases: Vec<HostName>,
    /// How many hosts may enrol under a pattern
    #[arg(long, value_name = "N", default_value = "1")]
    uses: NonZeroU32,
    /// How long the token works
    #[arg(long, value_name = "TIME", default_value = "1h")]
    expires: Span,
    /// Take over the name of a gateway, or of a present or revoked host, and that host's labels
    #[arg(long)]
    replace: bool,
    /// Forget each of its hosts once that has been gone for this long, as autoscaling needs
    #[arg(long, value_name = "TIME")]
    forget_after: Option<Span>,
}

impl AdminCall {
    pub(crate) async fn invitations(&self) -> Result<Outcome> {
        let (now, mut rows) = (self.store.now().await?, Vec::new());
        let list = |key: String, invitation: Invitation| {
            if invitation.uses_left > 0 && invitation.expires > now {
                rows.push(row(&key, &invitation));
            }
        };
        self.store.scan(list).await?;
        Ok(Outcome::table(
            "id name labels uses_left expires maker forget_after",
            rows,
            "No invitation is open.",
        ))
    }
}

impl Change<'_, '_> {
    pub(crate) fn invite(&mut self, invite: Invite) -> Result<Outcome> {
        let invitation = self.draft(invite)?;
        let gateways = self.directory.gateway_addresses();
        let token = Token { gateways, pin: self.directory.keyring.pin(), secret: Secret::random() };
        let key = Token::id_of(&token.secret).to_string();
        invitation.keep(self.transaction, &key);
        let mut row = row(&key, &invitation);
        self.record("host invite", about(&invitation), NOTHING, Some(&row));
        row["token"] = token.expose().into();
        Ok(Outcome::lines([token.expose()], row))
    }

    fn draft(&self, invite: Invite) -> Result<Invitation> {
        let Invite { name, labels, mut aliases, uses, expires, replace, forget_after } = invite;
        ensure!(forget_after != Some(Span::ZERO), "--forget-after must be more than nothing");
        ensure!(expires > Span::ZERO, "--expires must be more than nothing");
        ensure!(aliases.len() <= MAX_ALIASES, "a host can have at most {MAX_ALIASES} aliases");
        let exact = name.exact();
        let replaced = exact.as_ref().and_then(|name| self.directory.hosts.get(name));
        let labels =
            merge_labels(replaced.map(|it| it.labels.clone()).unwrap_or_default(), labels)?;
        if aliases.is_empty() {
            aliases = replaced.map(|host| host.aliases.clone()).unwrap_or_default();
        }
        aliases.retain(|alias| Some(alias) != exact.as_ref());
        let (uses_left, expires) = (uses.get(), self.transaction.now + expires);
        let maker = Some(self.actor.clone());
        let invitation =
            Invitation { name, aliases, labels, replace, uses_left, expires, maker, forget_after };

        let Some(exact) = exact else {
            let is_plain = !replace && invitation.aliases.is_empty();
            ensure!(is_plain, "--replace and --alias need one host's name, and not a pattern");
            return Ok(invitation);
        };
        ensure!(
            uses_left == 1,
            "one name can be used once; for --uses give a pattern such as 'web-*'"
        );
        match invitation.taken_name(self.directory, &exact) {
            None => Ok(invitation),
            Some(taken) if replace => {
                bail!("refused (name-taken): {taken} is a name of another host")
            }
            Some(taken) => bail!(
                "refused (name-taken): a gateway, or a present or revoked host, is called {taken}; add --replace to take the name over"
            ),
        }
    }

    pub(crate) fn withdraw(&mut self, id: &str) -> Result<Outcome> {
        let all = self.transaction.all::<Invitation>()?;
        let Some((key, invitation)) = all.iter().find(|(key, _)| key.get(..ID_LENGTH) == Some(id))
        else {
            bail!("there is no such invitation; see `avouch host invitations`");
        };
        self.transaction.delete::<Invitation>(key);
        self.record("host withdraw", about(invitation), Some(row(key, invitation)), NOTHING);
        Ok(Outcome::done(format!("The invitation for {} is withdrawn.", invitation.name)))
    }
}

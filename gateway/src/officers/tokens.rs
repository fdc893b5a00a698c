//! `avouch token` and `avouch console`.

use anyhow::{Context, Result, ensure};
use avouch_policy::Rank;
use avouch_protocol::{PersonId, Refusal, Span};
use avouch_store::Event;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    admin::{
        call::{AdminCall, Change},
        outcome::Outcome,
    },
    limits,
    officers::{
        actor::NOTHING,
        credentials::{Credential, CredentialKind, Token},
        roles::role_by_name,
    },
};

const LINK_LIFETIME: Span = Span::minutes(5);
const LONGEST_TOKEN: Span = Span::days(366);
const MAX_TOKENS: usize = 1000;

/// Anyone may ask for a link, but not for enough to fill the store.
const LINKS: avouch_limiter::Budget = avouch_limiter::Budget::new(1, 20);

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TokenCommand {
    /// Print a new token for the API. It is shown only once
    Add {
        /// What it is for; the audit gives this name
        name: PersonId,
        /// An officer changes, an auditor reads, and scim serves only /scim/v2
        #[arg(long, default_value = "auditor", value_parser = role_by_name(&[Rank::Auditor, Rank::Officer, Rank::Scim]))]
        role: Rank,
        /// How long it works, up to a year
        #[arg(long, value_name = "TIME", default_value = "30d")]
        expires: Span,
    },
    /// List the tokens that work
    List,
    /// Stop a token from working
    Revoke {
        /// As `avouch token list` gives it
        name: PersonId,
    },
}

impl AdminCall {
    pub(crate) async fn sign_in_link(&self) -> Result<Outcome> {
        let url = self.gateway.console.get().cloned();
        let console = url.context("no console is being served; the gateway's log says why")?;
        self.change(move |change| {
            let key = format!("links\n{}", change.actor.name);
            ensure!(limits::spend(change.transaction, &key, LINKS)?, Refusal::Throttled);
            let actor = change.actor.by_way_of("console", Rank::Officer);
            let code = CredentialKind::Link.issue(change.transaction, actor, LINK_LIFETIME);
            let link = format!("{}/sign-in?code={code}", console.url);
            let fingerprint = (console.fingerprint)();
            let outcome =
                Outcome::lines([link.clone()], json!({ "link": link, "fingerprint": fingerprint }));
            let mut outcome = outcome.noting("It works once, within 5 minutes.");
            outcome.notes.extend(fingerprint.map(|fingerprint| {
                format!("Your browser will not know the certificate. Its SHA-256 is {fingerprint}.")
            }));
            Ok(outcome)
        })
        .await
    }

    pub(crate) async fn token(&self, command: TokenCommand) -> Result<Outcome> {
        match command {
            TokenCommand::Add { name, role, expires } => {
                self.change(move |it| it.add_token(name.as_str(), role, expires)).await
            }
            TokenCommand::Revoke { name } => {
                self.change(move |it| it.revoke_token(name.as_str())).await
            }
            TokenCommand::List => {
                let mut rows = Vec::new();
                self.store.scan(|name, token: Token| rows.push(token.row(&name))).await?;
                Ok(Outcome::table(
                    "name role expires maker",
                    rows,
                    "There is no token; run `avouch token add NAME`.",
                ))
            }
        }
    }
}

impl Change<'_, '_> {
    fn add_token(&mut self, name: &str, role: Rank, lifetime: Span) -> Result<Outcome> {
        ensure!(
            lifetime > Span::ZERO && lifetime <= LONGEST_TOKEN,
            "a token lasts for up to {LONGEST_TOKEN}"
        );
        let all = self.transaction.all::<Token>()?;
        ensure!(all.len() < MAX_TOKENS, "there are {MAX_TOKENS} tokens; revoke some first");
        ensure!(
            all.iter().all(|(other, _)| other != name),
            "a token has that name; revoke it first"
        );
        let actor = self.actor.by_way_of(&format!("token {name}"), role);
        let secret = CredentialKind::Token.issue(self.transaction, actor, lifetime);
        let (maker, expires) = (self.actor.name.clone(), self.transaction.now + lifetime);
        let token = Token {
            pass: CredentialKind::Token.key(&secret),
            role,
            maker,
            expires,
            issued: Some(self.transaction.now),
        };
        self.transaction.put(name, &token, expires);
        let mut row = token.row(name);
        self.record("token add", Event::default(), NOTHING, Some(&row));
        let message = format!(
            "{} has made the {} token {name}, which works until {}",
            token.maker,
            role.name(),
            expires.readable()
        );
        let person = self.actor.person().cloned();
        self.transaction.record(Event { person, ..Event::alert("new-token", message) });
        row["token"] = secret.clone().into();
        Ok(Outcome::lines([secret], row))
    }

    fn revoke_token(&mut self, name: &str) -> Result<Outcome> {
        let token = self.transaction.get::<Token>(name)?;
        let token =
            token.with_context(|| format!("there is no token {name}; see `avouch token list`"))?;
        self.transaction.delete::<Credential>(&token.pass);
        self.transaction.delete::<Token>(name);
        self.record("token revoke", Event::default(), Some(token.row(name)), NOTHING);
        Ok(Outcome::done(format!("The token {name} is revoked.")))
    }
}

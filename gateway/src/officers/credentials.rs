//! Secrets that stand for an actor: sign-in links, console sessions and API tokens.
//!
//! The store keeps only their digests. Each ends early if its maker is locked or loses the role.

use avouch_api::TokenRow;
use avouch_policy::Rank;
use avouch_protocol::{Digest, Port, Refusal, Secret, Span, Timestamp};
use avouch_store::{Event, Kind, StoreError, Transaction, state};
use data_encoding::BASE64URL_NOPAD;
use serde::{Deserialize, Serialize};

use crate::{
    alerts::warnings::warn,
    error::Result,
    gateway::Gateway,
    officers::actor::{Actor, Denied, NOTHING},
};

pub(crate) const SESSION_LIFETIME: Span = Span::minutes(8 * 60);

const TOKEN_NOTICE: Span = Span::days(14);

/// What sort of secret is shown. Each has a prefix of its own, so none passes for another.
#[derive(Clone, Copy)]
pub(crate) enum CredentialKind {
    Link,
    Session,
    Token,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Credential(Actor);
state!(Credential = "pass");

/// Kept under its name.
#[derive(Serialize, Deserialize)]
pub(crate) struct Token {
    pub pass: String,
    pub role: Rank,
    pub maker: String,
    pub expires: Timestamp,
    /// Absent from those of formats 1 and 2.
    #[serde(default)]
    pub issued: Option<Timestamp>,
}
state!(Token = "token");

impl CredentialKind {
    fn prefix(self) -> &'static str {
        match self {
            Self::Link => "avl1.",
            Self::Session => "avs1.",
            Self::Token => "ava1.",
        }
    }

    pub(crate) fn key(self, secret: &str) -> String {
        Digest::of(&[b"avouch pass 1\0", self.prefix().as_bytes(), secret.as_bytes()]).to_string()
    }

    pub(crate) fn issue(
        self,
        transaction: &mut Transaction<'_>,
        actor: Actor,
        lifetime: Span,
    ) -> String {
        let secret =
            format!("{}{}", self.prefix(), BASE64URL_NOPAD.encode(Secret::random().expose()));
        transaction.put(&self.key(&secret), &Credential(actor), transaction.now + lifetime);
        secret
    }
}

/// Whom the secret stands for. A stranger's guess never reaches the store's writer.
pub(crate) async fn actor_of(
    gateway: &Gateway,
    kind: CredentialKind,
    secret: &str,
    from: &Port,
) -> Result<Actor> {
    let Some(Credential(actor)) = gateway.store.peek(kind.key(secret)).await? else {
        let refused = Event::of(Kind::Refused).because(Refusal::UnknownPass);
        gateway.refusal_counter.count(Event { port: Some(from.clone()), ..refused });
        return Err(Denied(Refusal::UnknownPass).into());
    };
    Ok(actor)
}

/// Spends a link, and gives the secret of a new session.
pub(crate) async fn sign_in(gateway: &Gateway, link: &str, from: Port) -> Result<String> {
    actor_of(gateway, CredentialKind::Link, link, &from).await?;
    let key = CredentialKind::Link.key(link);
    let job = move |transaction: &mut Transaction<'_>| {
        let Credential(actor) = transaction.get(&key)?.ok_or(Denied(Refusal::UnknownPass))?;
        actor.rank(&transaction.directory()).map_err(Denied)?;
        transaction.delete::<Credential>(&key);
        let (person, origin, port) = (actor.person().cloned(), actor.origin(), Some(from));
        transaction.record(Event { person, origin, port, ..actor.did("console sign-in") });
        Ok(CredentialKind::Session.issue(transaction, actor, SESSION_LIFETIME))
    };
    gateway.store.write(job).await
}

pub(crate) async fn sign_out(gateway: &Gateway, session: &str) -> Result<()> {
    let key = CredentialKind::Session.key(session);
    gateway
        .store
        .write(move |transaction| {
            transaction.delete::<Credential>(&key);
            Ok(())
        })
        .await
}

/// Revokes the tokens whose makers could no longer make them. Nothing brings one back.
pub(crate) fn revoke_unbacked(
    transaction: &mut Transaction<'_>,
    by: &Actor,
) -> Result<Vec<String>, StoreError> {
    let (directory, mut notes) = (transaction.directory(), Vec::new());
    for (name, token) in transaction.all::<Token>()? {
        let Some(Credential(maker)) = transaction.get(&token.pass)? else { continue };
        let is_shut_out = maker.is_shut_out(&directory);
        if is_shut_out || !maker.is_backed(&directory) {
            // After a person's lock the credential is void for good, and its holder is told why.
            if !is_shut_out || maker.person().is_none() {
                transaction.delete::<Credential>(&token.pass);
            }
            transaction.delete::<Token>(&name);
            let before = Some(token.row(&name));
            transaction.record(by.changed("token revoke", &Event::default(), before, NOTHING));
            notes.push(format!("The token {name} by {} is revoked.", token.maker));
        }
    }
    Ok(notes)
}

/// No token runs out by surprise. The alert comes when a quarter of its life is left, but no more
/// than [`TOKEN_NOTICE`] before its end.
pub(crate) fn warn_of_ends(transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
    for (name, token) in transaction.all::<Token>()? {
        let quarter =
            token.issued.map(|issued| Span::from_millis((token.expires - issued).millis() / 4));
        if token.expires - transaction.now > quarter.unwrap_or(TOKEN_NOTICE).min(TOKEN_NOTICE) {
            continue;
        }
        let then = if token.role == Rank::Scim { ", and SCIM then locks no leaver" } else { "" };
        let message = format!(
            "the token {name} ends at {}{then}; `avouch token add` makes another",
            token.expires.readable()
        );
        warn(
            transaction,
            &format!("{name}\n{}", token.expires),
            Event::alert("token-expiring", message),
            token.expires,
        )?;
    }
    Ok(())
}

/// A credential in a backup may have been revoked since.
pub(crate) fn forget_all(transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
    transaction.delete_all::<Credential>()?;
    transaction.delete_all::<Token>()
}

impl Token {
    pub(crate) fn row(&self, name: &str) -> TokenRow {
        TokenRow {
            name: name.into(),
            role: self.role,
            expires: self.expires,
            maker: self.maker.clone(),
        }
    }
}

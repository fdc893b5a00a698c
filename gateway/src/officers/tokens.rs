//! `avouch token` and `avouch console`.

use avouch_api::{
    ConsoleLink, ConsoleSignIn, Done, Me, MeRow, NewToken, Outcome, Perform, TokenAdd, TokenList,
    TokenRevoke, TokenRow,
};
use avouch_policy::Rank;
use avouch_protocol::{Refusal, Span};
use avouch_store::Event;

use crate::{
    admin::call::{AdminCall, Change},
    error::{Error, Result, ensure},
    limits,
    officers::{
        actor::NOTHING,
        credentials::{Credential, CredentialKind, Token},
    },
};

const LINK_LIFETIME: Span = Span::minutes(5);
const LONGEST_TOKEN: Span = Span::days(366);
const MAX_TOKENS: usize = 1000;

/// Anyone may ask for a link, but not for enough to fill the store.
const LINKS: avouch_limiter::Budget = avouch_limiter::Budget::new(1, 20);

impl Perform<Me, Error> for AdminCall {
    async fn perform(&self, _: Me) -> Result<Outcome<MeRow>> {
        let row = MeRow {
            name: self.actor.name.clone(),
            person: self.actor.person().cloned(),
            origin: self.actor.origin(),
            role: self.rank.min(Rank::Officer),
            gateway: self.gateway.member.name.clone(),
        };
        Ok(Outcome::fields("name role gateway", row))
    }
}

impl Perform<ConsoleSignIn, Error> for AdminCall {
    async fn perform(&self, _: ConsoleSignIn) -> Result<Outcome<ConsoleLink>> {
        let console = self.gateway.console.get().cloned().ok_or_else(|| {
            Error::Conflict("no console is being served; the gateway's log says why".into())
        })?;
        self.change(move |change| {
            let key = format!("links\n{}", change.actor.name);
            if !limits::spend(change.transaction, &key, LINKS)? {
                return Err(Refusal::Throttled.into());
            }
            let actor = change.actor.by_way_of("console", Rank::Officer);
            let code = CredentialKind::Link.issue(change.transaction, actor, LINK_LIFETIME);
            let link = format!("{}/sign-in?code={code}", console.url);
            let fingerprint = (console.fingerprint)();
            let outcome = Outcome::lines([link.clone()], ConsoleLink { link, fingerprint });
            let mut outcome = outcome.noting("It works once, within 5 minutes.");
            outcome.notes.extend(fingerprint.map(|fingerprint| {
                format!("Your browser will not know the certificate. Its SHA-256 is {fingerprint}.")
            }));
            Ok(outcome)
        })
        .await
    }
}

impl Perform<TokenAdd, Error> for AdminCall {
    async fn perform(
        &self,
        TokenAdd { name, role, expires }: TokenAdd,
    ) -> Result<Outcome<NewToken>> {
        self.change(move |change| add_token(change, name.as_str(), role.into(), expires)).await
    }
}

impl Perform<TokenRevoke, Error> for AdminCall {
    async fn perform(&self, TokenRevoke { name }: TokenRevoke) -> Result<Done> {
        self.change(move |change| revoke_token(change, name.as_str())).await
    }
}

impl Perform<TokenList, Error> for AdminCall {
    async fn perform(&self, _: TokenList) -> Result<Outcome<TokenRow>> {
        let mut rows = Vec::new();
        self.store.scan(|name, token: Token| rows.push(token.row(&name))).await?;
        let if_empty = "There is no token; run `avouch token add NAME`.";
        Ok(Outcome::table("name role expires maker", rows, if_empty))
    }
}

fn add_token(
    change: &mut Change<'_, '_>,
    name: &str,
    role: Rank,
    lifetime: Span,
) -> Result<Outcome<NewToken>> {
    ensure!(
        lifetime > Span::ZERO && lifetime <= LONGEST_TOKEN,
        Unacceptable,
        "a token lasts for up to {LONGEST_TOKEN}"
    );
    let all = change.transaction.all::<Token>()?;
    ensure!(all.len() < MAX_TOKENS, Conflict, "there are {MAX_TOKENS} tokens; revoke some first");
    ensure!(
        all.iter().all(|(other, _)| other != name),
        Conflict,
        "a token has that name; revoke it first"
    );
    let actor = change.actor.by_way_of(&format!("token {name}"), role);
    let secret = CredentialKind::Token.issue(change.transaction, actor, lifetime);
    let (maker, expires) = (change.actor.name.clone(), change.transaction.now + lifetime);
    let token = Token {
        pass: CredentialKind::Token.key(&secret),
        role,
        maker,
        expires,
        issued: Some(change.transaction.now),
    };
    change.transaction.put(name, &token, expires);
    let row = token.row(name);
    change.record("token add", Event::default(), NOTHING, Some(&row));
    let message = format!(
        "{} has made the {} token {name}, which works until {}",
        token.maker,
        role.name(),
        expires.readable()
    );
    let person = change.actor.person().cloned();
    change.transaction.record(Event { person, ..Event::alert("new-token", message) });
    Ok(Outcome::lines([secret.clone()], NewToken { listed: row, token: secret }))
}

fn revoke_token(change: &mut Change<'_, '_>, name: &str) -> Result<Done> {
    let token = change.transaction.get::<Token>(name)?;
    let token = token.ok_or_else(|| {
        Error::NotFound(format!("there is no token {name}; see `avouch token list`"))
    })?;
    change.transaction.delete::<Credential>(&token.pass);
    change.transaction.delete::<Token>(name);
    change.record("token revoke", Event::default(), Some(token.row(name)), NOTHING);
    Ok(Outcome::done(format!("The token {name} is revoked.")))
}

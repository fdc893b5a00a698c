//! What `avouch login`, and the helper that ssh then runs, ask.

use std::sync::Arc;

use avouch_policy::{
    Directory, Host, Hosts, Origin, ProposedLogin, SignIn, decision, is_open_to_sign_in,
    routes_from,
};
use avouch_protocol::{
    AccountName, PersonId, Port, Refusal, ServiceName, SshName, Timestamp, frame,
    sign_in::{self, Reply, Request, Route},
    ssh::MAX_ACCOUNTS,
};
use avouch_store::Snapshot;
use axum::{
    Extension,
    extract::{Request as Http, State},
    http::StatusCode,
    response::Response,
};
use serde_json::json;
use tokio::task::spawn_blocking;

use crate::{
    admin::socket::answer,
    error::{Error, Result},
    gateway::Gateway,
    officers::actor::{Actor, Denied},
    serve::web::{
        body,
        failure::{Failure, as_json},
        session::PresentedCredential,
    },
    sign_in::{
        code,
        shared::Shared,
        visit::{self, Purpose, Visit},
        welcome,
    },
    views::fingerprints,
};

const LARGEST_BODY: usize = 2048;

pub(crate) async fn call(
    State(shared): State<Arc<Shared>>,
    Extension(from): Extension<Port>,
    request: Http,
) -> Result<Response, Failure> {
    let (head, body) = request.into_parts();
    let actor = holder(&shared.gateway, &head, &from).await?;
    if actor.is_none() {
        shared.admit(&from)?;
    }
    let request = serde_json::from_slice(&body::bytes(body, LARGEST_BODY).await?);
    let request = request
        .map_err(|_| Failure(StatusCode::BAD_REQUEST, Refusal::Unsupported.advice().into()))?;
    let reply = match reply(&shared, request, actor, from).await {
        Err(Error::Denied(reason, _)) => Reply::Refused { reason },
        reply => reply?,
    };
    Ok(as_json(StatusCode::OK, &json!(reply)))
}

pub(crate) async fn command(
    State(shared): State<Arc<Shared>>,
    Extension(from): Extension<Port>,
    request: Http,
) -> Result<Vec<u8>, Failure> {
    let (head, body) = request.into_parts();
    let actor = holder(&shared.gateway, &head, &from).await?;
    let actor =
        actor.ok_or(Failure(StatusCode::UNAUTHORIZED, Refusal::SignInEnded.advice().into()))?;
    Ok(answer(&shared.gateway, &actor, &body::bytes(body, frame::MAX_REQUEST).await?).await)
}

/// Whom the request's token stands for, if it is that of a laptop's sign-in.
async fn holder(
    gateway: &Gateway,
    head: &axum::http::request::Parts,
    from: &Port,
) -> Result<Option<Actor>> {
    let Ok(shown) = PresentedCredential::of(&head.method, &head.headers, from.clone()) else {
        return Ok(None);
    };
    match shown.actor(gateway).await {
        Err(Error::Denied(..)) => Ok(None),
        actor => Ok(Some(actor?).filter(|it| it.laptop_key().is_some())),
    }
}

async fn reply(
    shared: &Shared,
    request: Request,
    actor: Option<Actor>,
    from: Port,
) -> Result<Reply> {
    let gateway = &shared.gateway;
    match request {
        Request::Start { challenge, port: Some(port) } => Ok(Reply::Started {
            url: Visit::begin(shared, Purpose::Laptop { challenge, port }).await?,
            code: None,
        }),
        Request::Start { challenge, port: None } => {
            shared.provider().await?;
            Ok(Reply::Started {
                url: visit::url(gateway, "/login")?,
                code: Some(code::to_type(gateway, &challenge)),
            })
        }
        Request::Finish { verifier, key, code } => {
            let challenge = sign_in::challenge(&verifier, &key);
            let place = match code {
                Some(brought) => code::place(&brought, Some(&challenge)),
                None => code::place(&code::to_type(gateway, &challenge).replace('-', ""), None),
            };
            let begun = welcome::begin(gateway, (place, key), actor, from).await?;
            Ok(begun.map_or(Reply::Waiting, |(person, expires, token)| Reply::SignedIn {
                person,
                expires,
                token,
            }))
        }
        Request::End => {
            let actor = actor.ok_or(Denied(Refusal::SignInEnded))?;
            welcome::end(gateway, actor).await.map(|()| Reply::Done)
        }
        question => {
            let (gateway, directory) = (gateway.clone(), gateway.store.current_directory().await?);
            // Two of the answers grow with the fleet.
            let answer =
                move || answer_question(&gateway, &directory, question, actor).map_err(Denied);
            Ok(spawn_blocking(answer).await??)
        }
    }
}

fn answer_question(
    gateway: &Gateway,
    directory: &Snapshot,
    question: Request,
    actor: Option<Actor>,
) -> Result<Reply, Refusal> {
    let actor = actor.ok_or(Refusal::SignInEnded)?;
    actor.rank(directory)?;
    let (person, sign_in) = actor
        .laptop_key()
        .and_then(|key| directory.sign_in_with_key(&key))
        .ok_or(Refusal::SignInEnded)?;
    match question {
        Request::Names => Ok(Reply::Names { names: names(gateway, directory, person) }),
        Request::Whoami => {
            Ok(Reply::Routes { routes: routes_from(directory, person, Origin::SignIn(person)) })
        }
        Request::Route { name, account } => {
            route(gateway, directory, (person, sign_in), (&name, account.as_ref()))
                .map(Reply::Route)
        }
        _ => Err(Refusal::Malformed),
    }
}

/// Anyone whom the provider knows can sign in, so they learn only of hosts that could open to them.
fn names(gateway: &Gateway, directory: &Directory, person: &PersonId) -> Vec<SshName> {
    let names = |host| {
        directory
            .other_names(host, &gateway.settings.domains)
            .into_iter()
            .chain([host.name.clone().into()])
    };
    directory
        .hosts_among(&Hosts::All)
        .filter(|host| is_open_to_sign_in(directory, person, host))
        .flat_map(names)
        .collect()
}

/// This is advice, so that ssh offers no certificate in vain. The decision that counts comes later.
fn route(
    gateway: &Gateway,
    directory: &Snapshot,
    (person, sign_in): (&PersonId, &SignIn),
    (name, asked): (&SshName, Option<&AccountName>),
) -> Result<Route, Refusal> {
    // A host that no rule leads to gets the same answer as one that does not exist.
    let has_rule = |host: &&Host| {
        directory.rules_into(person, host).iter().any(|rule| rule.from == Hosts::SignedIn)
    };
    let host = directory
        .resolve(name, &gateway.settings.domains)
        .filter(has_rule)
        .ok_or(Refusal::NoRule)?;
    let service = ServiceName::ssh();
    let proposed = ProposedLogin::at_best(Origin::SignIn(person), host, &service);
    let has_asked = |grant: avouch_policy::Grant<'_>| {
        let accounts: Vec<_> =
            grant.allowed_accounts.iter().take(MAX_ACCOUNTS).map(|it| it.account.clone()).collect();
        asked.is_none_or(|it| accounts.contains(it)).then_some(accounts).ok_or(Refusal::NoRule)
    };
    let accounts = decision::decide(directory, proposed).and_then(has_asked).map_err(|reason| {
        match (decision::rule_to_request(directory, proposed, asked), reason) {
            (Some(_), _) => Refusal::NeedsRequest,
            (None, Refusal::NeedsRequest) => Refusal::NoRule,
            (None, reason) => reason,
        }
    })?;
    if host.sshd.as_ref().is_some_and(|it| !it.takes_tickets) {
        return Err(Refusal::NotWired);
    }
    let time = (Timestamp::now(), sign_in.expires);
    let certificate =
        directory.keyring.certify_sign_in(&sign_in.key, sign_in.id, (&host.id, &accounts), time);
    Ok(Route {
        host: host.name.clone(),
        accounts,
        keys: fingerprints(host),
        certificate: certificate.map_err(|_| Refusal::Unavailable)?,
    })
}

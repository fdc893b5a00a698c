//! Who is behind a request: an API token, or a session that a one-time link began.

use std::sync::Arc;

use avouch_protocol::{Port, Refusal};
use axum::{
    Extension,
    extract::State,
    http::{
        HeaderMap, Method, StatusCode, Uri,
        header::{AUTHORIZATION, COOKIE, SET_COOKIE},
    },
    response::{IntoResponse, Redirect, Response},
};

use crate::{
    error::{Error, Result},
    gateway::Gateway,
    officers::{
        actor::{Actor, Denied},
        credentials::{CredentialKind, SESSION_LIFETIME, actor_of, sign_in, sign_out},
    },
    serve::web::failure::Failure,
};

/// The prefix makes browsers keep it to this host and to HTTPS.
const COOKIE_NAME: &str = "__Host-avouch";

/// Another site cannot add a header without asking first, and we never say yes.
const CSRF_HEADER: &str = "x-avouch-console";

/// The secret that a request shows.
#[derive(Clone)]
pub(crate) struct PresentedCredential {
    kind: CredentialKind,
    secret: String,
    from: Port,
}

impl PresentedCredential {
    pub(crate) fn of(method: &Method, headers: &HeaderMap, from: Port) -> Result<Self, Failure> {
        let text = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
        if let Some((scheme, token)) =
            text(AUTHORIZATION.as_str()).and_then(|it| it.split_once(' '))
            && scheme.eq_ignore_ascii_case("bearer")
        {
            return Ok(Self { kind: CredentialKind::Token, secret: token.trim().into(), from });
        }
        let secret =
            cookie_in(headers, COOKIE_NAME).ok_or(Error::from(Denied(Refusal::UnknownPass)))?;
        must_be_own_page(method, headers)?;
        Ok(Self { kind: CredentialKind::Session, secret: secret.into(), from })
    }

    pub(crate) async fn actor(&self, gateway: &Gateway) -> Result<Actor> {
        actor_of(gateway, self.kind, &self.secret, &self.from).await
    }
}

pub(crate) fn cookie_in<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let all =
        headers.get_all(COOKIE).into_iter().flat_map(|it| it.to_str()).flat_map(|it| it.split(';'));
    all.filter_map(|it| it.trim().split_once('=')).find(|it| it.0 == name).map(|it| it.1)
}

pub(crate) fn must_be_own_page(method: &Method, headers: &HeaderMap) -> Result<(), Failure> {
    let is_foreign =
        headers.get("sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none");
    if is_foreign || (method != Method::GET && !headers.contains_key(CSRF_HEADER)) {
        return Err(Failure(
            StatusCode::FORBIDDEN,
            "only the console's own pages may use its session".into(),
        ));
    }
    Ok(())
}

pub(crate) async fn enter(
    State(gateway): State<Arc<Gateway>>,
    Extension(from): Extension<Port>,
    method: Method,
    uri: Uri,
) -> Response {
    // A program that only checks the link must not spend it.
    if method == Method::HEAD {
        return StatusCode::OK.into_response();
    }
    let mut query = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let code = query.find(|(name, _)| name == "code").unwrap_or_default().1;
    match sign_in(&gateway, &code, from).await {
        Ok(session) => {
            (cookie(&session, SESSION_LIFETIME.ceil_seconds()), Redirect::to("/")).into_response()
        }
        Err(_) => Redirect::to("/?link=spent").into_response(),
    }
}

pub(crate) async fn leave(
    State(gateway): State<Arc<Gateway>>,
    Extension(from): Extension<Port>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Failure> {
    let shown = PresentedCredential::of(&Method::POST, &headers, from)?;
    shown.actor(&gateway).await?;
    sign_out(&gateway, &shown.secret).await?;
    Ok((cookie("", 0), StatusCode::NO_CONTENT))
}

pub(crate) fn cookie(value: &str, seconds: i64) -> [(axum::http::HeaderName, String); 1] {
    [(
        SET_COOKIE,
        format!(
            "{COOKIE_NAME}={value}; Path=/; Max-Age={seconds}; Secure; HttpOnly; SameSite=Strict"
        ),
    )]
}

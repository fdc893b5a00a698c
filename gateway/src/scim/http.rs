//! `/scim/v2`: from a provider's request to a change, and from that to its response.

use std::sync::Arc;

use avouch_protocol::Port;
use avouch_sources::scim::{Error as ScimError, Kind, Query, discovery};
use axum::{
    Extension,
    extract::{Request, State},
    http::{
        Method, StatusCode,
        header::{CONTENT_TYPE, LOCATION, WWW_AUTHENTICATE},
    },
    response::{IntoResponse, Response},
};
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value};

use crate::{
    error::{Error, Result},
    gateway::Gateway,
    scim::{ScimCall, ScimChange},
    serve::web::{body, failure::Failure, session::PresentedCredential},
};

pub(crate) const PATH: &str = "/scim/v2";

/// Room for a group of 50,000.
const LARGEST_BODY: usize = 4 << 20;

pub(crate) async fn call(
    State(gateway): State<Arc<Gateway>>,
    Extension(from): Extension<Port>,
    request: Request,
) -> Response {
    let (status, body) = serve(gateway, from, request).await.unwrap_or_else(|error| {
        let error = match error {
            Error::Scim(error) => error,
            other => as_scim(other.into()),
        };
        (error.status, Some(error.body()))
    });
    let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let Some(body) = body else { return status.into_response() };
    let place = body["meta"]["location"]
        .as_str()
        .filter(|_| status == StatusCode::CREATED)
        .map(|it| [(LOCATION, it.to_owned())]);
    let challenge = (status == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
    (status, place, challenge, [(CONTENT_TYPE, "application/scim+json")], body.to_string())
        .into_response()
}

async fn serve(
    gateway: Arc<Gateway>,
    from: Port,
    request: Request,
) -> Result<(u16, Option<Value>)> {
    let (head, body) = request.into_parts();
    let actor = PresentedCredential::of(&head.method, &head.headers, from)
        .map_err(as_scim)?
        .actor(&gateway)
        .await?;
    let base = format!("{}{PATH}", gateway.console.get().map_or("", |it| &it.url));
    let call = ScimCall::new(gateway, actor, base.clone()).await?;

    let path = percent_decode_str(head.uri.path().trim_start_matches(PATH)).decode_utf8_lossy();
    let path: Vec<_> = path.split('/').filter(|it| !it.is_empty()).collect();
    let parameters = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
    let parameters: Map<_, _> =
        parameters.map(|(name, value)| (name.into(), value.into())).collect();
    let query = Query::of(&parameters.into())?;
    let body = async || {
        let object = body::object(body, LARGEST_BODY).await.map_err(|failure| match failure {
            Failure(StatusCode::BAD_REQUEST, why) => ScimError::bad("invalidSyntax", why),
            other => as_scim(other),
        });
        object.map(Value::Object)
    };
    let not_allowed = || ScimError::new(405, "this resource does not take that method").into();
    let Some(kind) = path.first().and_then(|it| Kind::at(it)) else {
        return match (head.method, discovery(&path, &base)) {
            (Method::POST, None) if path == [".search"] => {
                Ok((200, Some(call.search(&Kind::ALL, &Query::of(&body().await?)?).await?)))
            }
            (_, None) => Err(ScimError::not_found().into()),
            (Method::GET, document) => Ok((200, document)),
            _ => Err(not_allowed()),
        };
    };
    let (status, change) = match (head.method, &path[1..]) {
        (Method::GET, []) => return Ok((200, Some(call.search(&[kind], &query).await?))),
        (Method::POST, [".search"]) => {
            return Ok((200, Some(call.search(&[kind], &Query::of(&body().await?)?).await?)));
        }
        (Method::GET, [id]) => return Ok((200, Some(query.trim(call.get(kind, id).await?)))),
        (Method::POST, []) => (201, ScimChange::Create(body().await?)),
        (Method::PUT, &[id]) => (200, ScimChange::Replace(id.into(), body().await?)),
        (Method::PATCH, &[id]) => (200, ScimChange::Patch(id.into(), body().await?)),
        (Method::DELETE, &[id]) => (204, ScimChange::Delete(id.into())),
        _ => return Err(not_allowed()),
    };
    Ok((status, call.change(kind, change).await?.map(|it| query.trim(it))))
}

fn as_scim(Failure(status, why): Failure) -> ScimError {
    ScimError::new(status.as_u16(), why)
}

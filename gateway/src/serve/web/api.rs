//! `/api/v1`: from a request to a command, and from its outcome to a response.

use std::sync::Arc;

use avouch_policy::Rank;
use avouch_protocol::{Port, frame};
use axum::{
    Extension,
    extract::{Request, State},
    http::{Method, StatusCode},
    response::Response,
};
use serde_json::{Value, json};

use crate::{
    admin::{execute::execute, outcome::Outcome},
    gateway::Gateway,
    serve::web::{
        body,
        failure::{Failure, as_json},
        operations::{Operation, Parsed},
        session::PresentedCredential,
    },
};

/// Only an officer has a file to send.
const MAX_FILE: usize = 32 << 20;

pub(crate) async fn call(
    State(gateway): State<Arc<Gateway>>,
    Extension(from): Extension<Port>,
    request: Request,
) -> Result<Response, Failure> {
    let (head, body) = request.into_parts();
    let shown = PresentedCredential::of(&head.method, &head.headers, from)?;
    let actor = shown.actor(&gateway).await?;
    let unknown =
        || Failure(StatusCode::NOT_FOUND, "see /api/v1/openapi.json for the operations".into());
    let operation = Operation::at(head.uri.path()).ok_or_else(unknown)?;
    let fields = match (head.method, operation.is_read()) {
        (Method::GET, true) => query_fields(head.uri.query().unwrap_or_default()),
        (Method::POST, false) if head.uri.query().is_none() => {
            let is_officer = actor.rank(&gateway.store.directory()) == Ok(Rank::Officer);
            body::object(body, if is_officer { MAX_FILE } else { frame::MAX_REQUEST })
                .await?
                .into_iter()
                .collect()
        }
        (_, is_read) => {
            let right = if is_read {
                "GET, with its fields in the query"
            } else {
                "POST, with its fields as JSON"
            };
            return Err(Failure(
                StatusCode::METHOD_NOT_ALLOWED,
                format!("this operation takes {right}"),
            ));
        }
    };
    match operation.parse(&fields).map_err(|why| Failure(StatusCode::BAD_REQUEST, why))? {
        Parsed::Stream(stream) => Ok(stream.respond(gateway, shown, &head.headers).await?),
        Parsed::Command(command) => {
            let Outcome { rows, notes, is_no, next, total, layout, logins_ending, .. } =
                execute(&gateway, &actor, command).await?;
            let lines = layout.into_lines();
            let body = json!({ "ok": !is_no, "rows": rows, "lines": lines, "notes": notes, "next": next, "total": total, "logins_ending": logins_ending });
            Ok(as_json(StatusCode::OK, &body))
        }
    }
}

fn query_fields(query: &str) -> Vec<(String, Value)> {
    form_urlencoded::parse(query.as_bytes())
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
}

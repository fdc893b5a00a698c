//! Answers in JSON, and the status for each kind of error.

use avouch_protocol::Refusal;
use avouch_store::StoreError;
use axum::{
    http::{
        StatusCode,
        header::{CONTENT_TYPE, WWW_AUTHENTICATE},
    },
    response::{IntoResponse, Response},
};
use serde_json::{Value, json};

use crate::officers::actor::Denied;

pub(crate) struct Failure(pub(crate) StatusCode, pub(crate) String);

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        let status = match error.downcast_ref() {
            Some(Denied(Refusal::UnknownPass)) => StatusCode::UNAUTHORIZED,
            Some(Denied(_)) => StatusCode::FORBIDDEN,
            // Its text may name the database's servers, and the caller may be a stranger.
            None if error.is::<StoreError>() => {
                return Self(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "the store does not answer; try again".into(),
                );
            }
            None => StatusCode::UNPROCESSABLE_ENTITY,
        };
        Self(status, format!("{error:#}"))
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let challenge =
            (self.0 == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (challenge, as_json(self.0, &json!({ "error": self.1 }))).into_response()
    }
}

pub(crate) fn as_json(status: StatusCode, body: &Value) -> Response {
    (status, [(CONTENT_TYPE, "application/json")], body.to_string()).into_response()
}

//! The OpenAPI document, made from the operations themselves.

use std::any::TypeId;

use axum::{http::StatusCode, response::Response};
use clap::{Arg, ArgAction};
use serde_json::{Map, Value, json};

use crate::serve::web::{
    failure::as_json,
    operations::{OPERATIONS, Operation, field_name},
};

pub(crate) async fn serve() -> Response {
    let paths: Map<_, _> = OPERATIONS.iter().map(|it| (it.path(), describe(it))).collect();
    let texts = |description| json!({ "type": "array", "items": { "type": "string" }, "description": description });
    let number = |description| json!({ "type": ["integer", "null"], "description": description });
    let outcome = json!({ "type": "object", "required": ["ok", "rows"], "properties": {
        "ok": { "type": "boolean", "description": "False if the answer is no" },
        "rows": { "type": "array", "items": { "type": "object" }, "description": "What the command prints with --json" },
        "lines": texts("The answer in words, where it has them"),
        "notes": texts("Remarks for people"),
        "next": number("The `before` of the next page of events"),
        "total": number("How many rows there are over all pages"),
        "logins_ending": number("How many live logins the change ends, or as a dry run would end"),
    }});
    let failure = json!({ "type": "object", "required": ["error"], "properties": { "error": { "type": "string" } } });
    let document = json!({
        "openapi": "3.1.0",
        "info": { "title": "Avouch", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "token": [] }],
        "paths": paths,
        "components": {
            "securitySchemes": {
                "token": { "type": "http", "scheme": "bearer", "description": "From `avouch token add`" },
            },
            "schemas": { "Outcome": outcome, "Failure": failure },
        },
    });
    as_json(StatusCode::OK, &document)
}

fn describe(operation: &Operation) -> Value {
    let arguments = || operation.command.get_arguments();
    let mut described = json!({
        "operationId": operation.words.join("_"),
        "tags": operation.words.first().map(|word| [word]),
        "summary": operation.command.get_about().map(ToString::to_string),
        "responses": responses(operation),
    });
    if operation.is_read() {
        let parameter = |it: &Arg| {
            let (name, required) = (field_name(it), it.is_required_set());
            json!({ "name": name, "in": "query", "required": required, "schema": schema(it) })
        };
        described["parameters"] = arguments().map(parameter).collect();
        return json!({ "get": described });
    }
    let properties: Map<_, _> = arguments().map(|it| (field_name(it), schema(it))).collect();
    let required: Vec<_> = arguments().filter(|it| it.is_required_set()).map(field_name).collect();
    let schema = json!({ "type": "object", "properties": properties, "required": required, "additionalProperties": false });
    described["requestBody"] = json!({ "content": { "application/json": { "schema": schema } } });
    json!({ "post": described })
}

fn responses(operation: &Operation) -> Value {
    let of = |name: &str| json!({ "application/json": { "schema": { "$ref": format!("#/components/schemas/{name}") } } });
    let content = match operation.words.join(" ").as_str() {
        "audit follow" => json!({ "text/event-stream": {} }),
        "audit export" => json!({ "application/jsonl": {}, "text/csv": {} }),
        _ => of("Outcome"),
    };
    let mut responses = json!({ "200": { "description": "Done", "content": content } });
    for (status, description) in [
        ("400", "A field is missing, unknown or malformed"),
        ("401", "No token, or one that has expired or was revoked"),
        ("403", "The role does not allow it"),
        ("422", "It cannot be done, for the reason given"),
        ("503", "The store does not answer"),
    ] {
        responses[status] = json!({ "description": description, "content": of("Failure") });
    }
    responses
}

fn schema(argument: &Arg) -> Value {
    let parsed = argument.get_value_parser().type_id();
    let choices: Vec<_> =
        argument.get_possible_values().iter().map(|it| it.get_name().to_owned()).collect();
    let one = match argument.get_action() {
        ArgAction::SetTrue => json!({ "type": "boolean" }),
        _ if [TypeId::of::<u64>(), TypeId::of::<usize>(), TypeId::of::<std::num::NonZeroU32>()]
            .iter()
            .any(|it| parsed == *it) =>
        {
            json!({ "type": "integer", "minimum": 0 })
        }
        _ if !choices.is_empty() => json!({ "type": "string", "enum": choices }),
        _ => json!({ "type": "string" }),
    };
    let is_list = matches!(argument.get_action(), ArgAction::Append);
    let mut schema = if is_list { json!({ "type": "array", "items": one }) } else { one };
    schema["description"] = argument.get_help().map(ToString::to_string).unwrap_or_default().into();
    schema
}

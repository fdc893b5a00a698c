//! The OpenAPI description. Every schema in it is derived from the operations' own types.

use schemars::{
    JsonSchema, SchemaGenerator, generate::SchemaSettings, transform::ReplaceBoolSchemas,
};
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::{
    Approval, AuditExport, AuditFollow, Body, ChangeRow, Declaration, Effect, ErrorKind, NoRow,
    Operation, RequestRow,
};

/// Where the operations are served.
pub const PREFIX: &str = "/api/v1/";

/// The body of every answer but 200.
#[derive(Serialize, JsonSchema)]
pub struct Failure {
    /// What is wrong, in words
    pub error: String,
}

/// The whole description, in OpenAPI 3.1.
pub fn document() -> Value {
    // Some tools cannot read `true` as a schema.
    let spelt_out = ReplaceBoolSchemas::default();
    let mut settings = SchemaSettings::draft2020_12().for_serialize().with_transform(spelt_out);
    settings.definitions_path = "/components/schemas".into();
    let mut generator = settings.into_generator();
    let paths: Map<_, _> = Declaration::all()
        .filter(|operation| operation.is_public)
        .map(|operation| {
            (format!("{PREFIX}{}", operation.path), describe(operation, &mut generator))
        })
        .collect();
    json!({
        "openapi": "3.1.0",
        "info": { "title": "Avouch", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "token": [] }],
        "paths": paths,
        "components": {
            "securitySchemes": {
                "token": { "type": "http", "scheme": "bearer", "description": "From `avouch token add`" },
            },
            "schemas": generator.take_definitions(true),
        },
    })
}

fn describe(operation: &Declaration, generator: &mut SchemaGenerator) -> Value {
    let mut arguments = operation.schema_of_arguments();
    let mut described = json!({
        "operationId": operation.path.replace('/', "_"),
        "tags": [operation.path.split('/').next()],
        "summary": arguments.remove("description"),
        "responses": responses(operation, generator),
    });
    if operation.effect != Effect::Reads {
        arguments.insert("additionalProperties".into(), false.into());
        let is_required = arguments.get("required").is_some();
        let content = json!({ "application/json": { "schema": arguments } });
        described["requestBody"] = json!({ "required": is_required, "content": content });
        return json!({ "post": described });
    }
    let required = arguments.get("required").and_then(Value::as_array);
    let properties = arguments.get("properties").and_then(Value::as_object);
    let parameter = |(name, schema): (&String, &Value)| {
        let is_required = required.is_some_and(|names| names.iter().any(|one| one == name));
        json!({ "name": name, "in": "query", "required": is_required, "schema": without_null(schema) })
    };
    described["parameters"] = properties.into_iter().flatten().map(parameter).collect();
    json!({ "get": described })
}

/// A query has no way to say null. It leaves the field out.
fn without_null(schema: &Value) -> Value {
    let mut schema = schema.clone();
    if let Some(Value::Array(choices)) = schema.get_mut("enum") {
        choices.retain(|choice| !choice.is_null());
    }
    if let Some(first) = schema["type"].get(0).cloned() {
        schema["type"] = first;
    }
    schema
}

fn responses(operation: &Declaration, generator: &mut SchemaGenerator) -> Value {
    let content = if operation.path == AuditFollow::DECLARATION.path {
        json!({ "text/event-stream": {} })
    } else if operation.path == AuditExport::DECLARATION.path {
        json!({ "application/jsonl": {}, "text/csv": {} })
    } else {
        let rows = json!({ "properties": { "rows": rows(operation, generator) } });
        json!({ "application/json": { "schema": { "allOf": [generator.subschema_for::<Body>(), rows] } } })
    };
    let mut responses = json!({ "200": { "description": "Done", "content": content } });
    let failure = json!({ "application/json": { "schema": generator.subschema_for::<Failure>() } });
    for kind in ErrorKind::ALL {
        responses[kind.status().to_string()] =
            json!({ "description": kind.meaning(), "content": failure });
    }
    responses
}

/// A dry run answers with its changes, and a change that waits answers with its request.
fn rows(operation: &Declaration, generator: &mut SchemaGenerator) -> Value {
    let mut kinds = vec![(operation.row)(generator)];
    if operation.schema_of_arguments().pointer("/properties/dry_run").is_some() {
        kinds.push(generator.subschema_for::<ChangeRow>());
    }
    if operation.approval != Approval::Never {
        kinds.push(generator.subschema_for::<RequestRow>());
    }
    kinds.retain(|kind| *kind != generator.subschema_for::<NoRow>());
    for kind in &mut kinds {
        kind.ensure_object();
    }
    match kinds.as_slice() {
        [] => json!({ "maxItems": 0 }),
        [only] => json!({ "items": only }),
        _ => json!({ "items": { "anyOf": kinds } }),
    }
}

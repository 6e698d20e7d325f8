//! Describes what each argument of a handler reads from a request.

use axum::{Extension, extract::State, http::HeaderMap};
use rowmq_api::{Code, Name, Publish, SignIn, Validate};
use rowmq_net::socket::Upgrade;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Operation, examples::Example};
use crate::request::{
    caller::Caller,
    condition::Condition,
    extract::{Credentials, IdempotencyKey, Messages, Names, Nothing, Query, Valid},
    id::Id,
};

/// An extractor that can describe itself. Of axum's own extractors, only those that cannot fail
/// implement this, because axum reports errors in plain text.
pub(crate) trait Input {
    /// The default adds nothing, for an extractor that callers need not know of.
    fn describe(_: &mut Operation) {}
}

impl<T> Input for State<T> {}
impl<T> Input for Extension<T> {}
impl Input for HeaderMap {}
/// [`Route::idempotent`](super::route::Route::idempotent) describes the header.
impl Input for IdempotencyKey {}

impl<const N: usize> Input for Names<N> {
    fn describe(operation: &mut Operation) {
        let segments: Vec<_> = operation.path.split('/').collect();
        for pair in segments.windows(2) {
            let Some(name) = pair[1].strip_prefix('{') else { continue };
            let example = match pair[0] {
                "topics" => "orders",
                "groups" => "billing",
                "applications" => "shop",
                "users" => "ann",
                "consumers" => "worker-1",
                _ => "checkout",
            };
            add_path_parameter::<Name>(operation, name.trim_end_matches('}'), example.into());
        }
    }
}

impl<T: JsonSchema + Example> Input for Id<T> {
    fn describe(operation: &mut Operation) {
        add_path_parameter::<T>(operation, "id", T::example());
    }
}

fn add_path_parameter<T: JsonSchema>(operation: &mut Operation, name: &str, example: Value) {
    let schema = operation.schemas.request::<T>();
    operation.parameter(
        json!({"name": name, "in": "path", "required": true, "schema": schema, "example": example}),
    );
    operation.add_errors([Code::NotFound]);
}

impl<T: JsonSchema> Input for Query<T> {
    fn describe(operation: &mut Operation) {
        // Even a route without parameters refuses an unknown parameter.
        operation.add_errors([Code::Invalid]);
        for mut parameter in operation.schemas.parameters::<T>() {
            if parameter["name"] == "topic" || parameter["name"] == "group" {
                operation.add_errors([Code::NotFound]);
            }
            parameter["in"] = "query".into();
            operation.parameter(parameter);
        }
    }
}

impl<T: JsonSchema + Example + DeserializeOwned + Validate> Input for Valid<T> {
    fn describe(operation: &mut Operation) {
        // Go clients send `null` for an omitted body, so one without fields is not shown at all.
        if T::schema_id() == Nothing::schema_id() {
            return operation.add_body_errors();
        }
        let json = json!({"schema": operation.schemas.request::<T>(), "example": T::example()});
        operation.body(rowmq_api::decode::<T>(b"").is_err(), json!({"application/json": json}));
    }
}

impl Input for Credentials {
    fn describe(operation: &mut Operation) {
        Valid::<SignIn>::describe(operation);
        operation.add_errors([Code::Unauthorized, Code::Forbidden, Code::Internal]);
    }
}

impl Input for Messages {
    fn describe(operation: &mut Operation) {
        let content = json!({
            "application/json": {
                "schema": operation.schemas.request::<Publish>(),
                "example": Publish::example(),
            },
            "application/x-ndjson": {
                "schema": {"type": "string", "description": "The JSON of one message on each line."},
                "example": "{\"body\": \"placed\"}\n{\"body\": \"paid\"}\n",
            },
        });
        operation.body(true, content);
    }
}

impl Input for Caller {
    fn describe(operation: &mut Operation) {
        let name = operation.schemas.request::<Name>();
        operation.header("RowMQ-Client", name, "What traces call the caller.");
        for header in ["traceparent", "tracestate"] {
            let description = "W3C Trace Context, which is added to the headers of published messages \
                           that have none.";
            operation.header(header, json!({"type": "string"}), description);
        }
    }
}

impl<const CREATES: bool> Input for Condition<CREATES> {
    fn describe(operation: &mut Operation) {
        let description = "Changes the object only if it has this `ETag`, or one of several. With \
                           `*`, only if it exists.";
        operation.header("If-Match", json!({"type": "string"}), description);
        if CREATES {
            let description = "With `*`, creates the object only if its name is free.";
            operation.header("If-None-Match", json!({"type": "string"}), description);
        }
        operation.add_errors([Code::PreconditionFailed]);
    }
}

impl Input for Upgrade {
    fn describe(operation: &mut Operation) {
        let description =
            "The connection is now a WebSocket, whose frames docs/reference/stream.md describes.";
        operation.add_response(101, json!({"description": description}));
        operation.add_errors([Code::Invalid, Code::Overloaded]);
    }
}

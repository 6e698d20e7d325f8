//! Describes the response that each return type of a handler makes.

use axum::response::{NoContent, Response};
use rowmq_api::{Code, Received};
use rowmq_net::{Json, ProblemResponse};
use schemars::JsonSchema;
use serde_json::json;

use super::{Document, Operation, examples::Example};
use crate::response::{Deliveries, MetricsText, Tagged};

pub(crate) trait Output {
    fn describe(operation: &mut Operation);
}

impl<T: Output> Output for Result<T, ProblemResponse> {
    fn describe(operation: &mut Operation) {
        T::describe(operation);
        operation.add_errors([Code::Unavailable]);
    }
}

impl<T: JsonSchema + Example> Output for Json<T> {
    fn describe(operation: &mut Operation) {
        let json = json!({"schema": operation.schemas.response::<T>(), "example": T::example()});
        operation
            .add_response(200, json!({"description": "OK", "content": {"application/json": json}}));
    }
}

impl<T: JsonSchema + Example> Output for Tagged<T> {
    fn describe(operation: &mut Operation) {
        Json::<T>::describe(operation);
        operation.response_header(200, "ETag", "The object's version, for `If-Match`.");
    }
}

impl Output for Deliveries {
    fn describe(operation: &mut Operation) {
        Json::<Received>::describe(operation);
    }
}

impl Output for NoContent {
    fn describe(operation: &mut Operation) {
        operation.add_response(204, json!({"description": "Done"}));
    }
}

/// A plain response adds nothing. An argument describes it, as a WebSocket's `Upgrade` does.
impl Output for Response {
    fn describe(_: &mut Operation) {}
}

impl Output for MetricsText {
    fn describe(operation: &mut Operation) {
        let content = json!({"application/openmetrics-text": {"schema": {"type": "string"}}});
        operation.add_response(200, json!({"description": "OK", "content": content}));
    }
}

impl Output for &Document {
    fn describe(operation: &mut Operation) {
        let content = json!({"application/json": {"schema": {"type": "object"}}});
        operation.add_response(200, json!({"description": "OK", "content": content}));
    }
}

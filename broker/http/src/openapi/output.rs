//! What each return type of a handler answers.

use axum::response::{NoContent, Response};
use rowmq_api::{Code, Received};
use rowmq_net::{Json, Refusal};
use schemars::JsonSchema;
use serde_json::json;

use super::{Document, Operation, examples::Example};
use crate::response::{Deliveries, Exposition};

pub(crate) trait Output {
    fn describe(operation: &mut Operation);
}

impl<T: Output> Output for Result<T, Refusal> {
    fn describe(operation: &mut Operation) {
        T::describe(operation);
        operation.refuses([Code::Unavailable]);
    }
}

impl<T: JsonSchema + Example> Output for Json<T> {
    fn describe(operation: &mut Operation) {
        let json = json!({"schema": operation.schemas.answer::<T>(), "example": T::example()});
        operation.answers(200, json!({"description": "OK", "content": {"application/json": json}}));
    }
}

impl Output for Deliveries {
    fn describe(operation: &mut Operation) {
        Json::<Received>::describe(operation);
    }
}

impl Output for NoContent {
    fn describe(operation: &mut Operation) {
        operation.answers(204, json!({"description": "Done"}));
    }
}

/// For the answer that an argument has described, as a WebSocket's upgrade does.
impl Output for Response {
    fn describe(_: &mut Operation) {}
}

impl Output for Exposition {
    fn describe(operation: &mut Operation) {
        let content = json!({"application/openmetrics-text": {"schema": {"type": "string"}}});
        operation.answers(200, json!({"description": "OK", "content": content}));
    }
}

impl Output for &Document {
    fn describe(operation: &mut Operation) {
        let content = json!({"application/json": {"schema": {"type": "object"}}});
        operation.answers(200, json!({"description": "OK", "content": content}));
    }
}

//! The responses of the API, besides plain JSON.

use axum::{
    http::header,
    response::{IntoResponse, Response},
};
use rowmq_api::{Named, Received, StoredMessage, ToJson, Version};
use rowmq_net::{Json, ProblemResponse, json_response};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) type JsonResult<T> = Result<Json<T>, ProblemResponse>;

pub(crate) type TaggedResult<T> = Result<Tagged<T>, ProblemResponse>;

/// An object as JSON, with its version as the `ETag`.
pub(crate) struct Tagged<T>(pub T, pub Option<Version>);

impl<T> From<Named<T>> for Tagged<T> {
    fn from(object: Named<T>) -> Self {
        Self(object.spec, object.version)
    }
}

impl From<StoredMessage> for Tagged<StoredMessage> {
    fn from(message: StoredMessage) -> Self {
        let version = message.version;
        Self(message, version)
    }
}

impl<T: Serialize> IntoResponse for Tagged<T> {
    fn into_response(self) -> Response {
        let tag = self.1.map(|version| [(header::ETAG, format!("\"{version}\""))]);
        (tag, Json(self.0)).into_response()
    }
}

/// Received messages as JSON. They have their own writer, which is faster than serde.
pub(crate) struct Deliveries(pub Received);

impl IntoResponse for Deliveries {
    fn into_response(self) -> Response {
        json_response(self.0.to_json())
    }
}

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Metrics in the OpenMetrics text format.
pub(crate) struct MetricsText(pub String);

impl IntoResponse for MetricsText {
    fn into_response(self) -> Response {
        ([(header::CONTENT_TYPE, OPEN_METRICS)], self.0).into_response()
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Liveness {
    pub status: String,
}

//! The responses of the API, besides plain JSON.

use axum::{
    http::header,
    response::{IntoResponse, Response},
};
use rowmq_api::{Received, ToJson};
use rowmq_net::{Json, ProblemResponse, json_response};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) type JsonResult<T> = Result<Json<T>, ProblemResponse>;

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

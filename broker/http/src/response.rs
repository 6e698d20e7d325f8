//! The responses of the API, besides plain JSON.

use axum::{
    http::header,
    response::{IntoResponse, Response},
};
use rowmq_api::{Received, ToJson};
use rowmq_net::{Json, Refusal, json_response};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) type Answer<T> = Result<Json<T>, Refusal>;

/// JSON with message bodies, which has a faster writer than serde.
pub(crate) struct Deliveries(pub Received);

impl IntoResponse for Deliveries {
    fn into_response(self) -> Response {
        json_response(self.0.to_json())
    }
}

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(crate) struct Exposition(pub String);

impl IntoResponse for Exposition {
    fn into_response(self) -> Response {
        ([(header::CONTENT_TYPE, OPEN_METRICS)], self.0).into_response()
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Liveness {
    pub status: String,
}

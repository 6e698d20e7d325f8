//! Turning results into responses.

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use rowmq_api::{Code, Invalid, Problem, Received, ToJson};
use rowmq_commit::Failure;
use serde::Serialize;

pub(super) type Answer<T> = Result<Json<T>, Refusal>;

pub(super) struct Json<T>(pub T);

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        respond(serde_json::to_vec(&self.0))
    }
}

/// The same as [`Json`], for the answer that has the bodies.
pub(super) struct Deliveries(pub Received);

impl IntoResponse for Deliveries {
    fn into_response(self) -> Response {
        respond(self.0.to_json())
    }
}

fn respond(json: serde_json::Result<Vec<u8>>) -> Response {
    let Ok(json) = json else { return StatusCode::INTERNAL_SERVER_ERROR.into_response() };
    let mut response = Response::new(json.into());
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

pub(super) struct Refusal(Problem);

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let Self(problem) = self;
        let mut response = Json(&problem).into_response();
        *response.status_mut() =
            StatusCode::from_u16(problem.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut set =
            |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
        set(header::CONTENT_TYPE, "application/problem+json");
        if problem.is_transient() {
            set(header::RETRY_AFTER, "1");
        }
        if problem.code == Code::Unauthorized {
            set(header::WWW_AUTHENTICATE, "Bearer");
        }
        // For the metrics.
        response.extensions_mut().insert(problem.code);
        response
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self(problem)
    }
}

impl From<Invalid> for Refusal {
    fn from(fault: Invalid) -> Self {
        Self(fault.into())
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self(failure.into())
    }
}

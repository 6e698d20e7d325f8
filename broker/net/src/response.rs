//! Turns results into HTTP responses.

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use rowmq_api::{Code, Invalid, Problem};
use serde::Serialize;

/// A value as a JSON response.
pub struct Json<T>(pub T);

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        json_response(serde_json::to_vec(&self.0))
    }
}

/// A response for JSON that is already serialised.
pub fn json_response(json: serde_json::Result<Vec<u8>>) -> Response {
    let Ok(json) = json else { return StatusCode::INTERNAL_SERVER_ERROR.into_response() };
    let mut response = Response::new(json.into());
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

/// A problem as an `application/problem+json` response.
pub struct ProblemResponse(Problem);

impl IntoResponse for ProblemResponse {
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
        // The metrics read the error's code from the extensions.
        response.extensions_mut().insert(problem.code);
        response
    }
}

impl From<Problem> for ProblemResponse {
    fn from(problem: Problem) -> Self {
        Self(problem)
    }
}

impl From<Invalid> for ProblemResponse {
    fn from(fault: Invalid) -> Self {
        Self(fault.into())
    }
}

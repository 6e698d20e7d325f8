//! The error responses, which all operations share.

use rowmq_api::{Code, Problem};
use serde_json::{Map, Value, json};

use super::schemas::Schemas;

/// One code of each status, and what the status means.
const ERRORS: [(Code, &str); 13] = [
    (Code::Invalid, "the request is malformed, or a value is out of range"),
    (Code::Unauthorized, "the token is missing or unknown"),
    (Code::Forbidden, "the caller may not do this"),
    (Code::NotFound, "something that the request names does not exist"),
    (Code::RequestTimeout, "the body did not arrive in time"),
    (Code::Conflict, "the request does not fit what is stored"),
    (Code::PreconditionFailed, "the state that the request names no longer holds"),
    (Code::TooLarge, "a message or the request is too large"),
    (Code::UnsupportedMediaType, "the body is in an encoding that the broker cannot read"),
    (Code::IdempotencyMismatch, "the Idempotency-Key was used for other content"),
    (Code::Overloaded, "the broker or the topic is full; try again"),
    (Code::Internal, "the request failed; the broker's log says why"),
    (Code::Unavailable, "the database is away, or the broker is stopping; try again"),
];

pub(super) fn status(code: Code) -> u16 {
    Problem::new(code, "").status
}

pub(super) fn reference(status: u16) -> Value {
    json!({"$ref": format!("#/components/responses/Problem{status}")})
}

pub(super) fn responses(schemas: &mut Schemas) -> Map<String, Value> {
    let schema = schemas.response::<Problem>();
    let header = |description, kind| json!({"description": description, "required": true, "schema": {"type": kind}});
    let response = |(code, description)| {
        let example = Problem::new(code, description);
        let mut response = json!({
            "description": format!("{}: {description}.", example.title),
            "content": {"application/problem+json": {"schema": schema, "example": example}},
        });
        if example.is_transient() {
            response["headers"]["Retry-After"] = header("The seconds to wait.", "integer");
        }
        if code == Code::Unauthorized {
            response["headers"]["WWW-Authenticate"] = header("`Bearer`", "string");
        }
        (format!("Problem{}", example.status), response)
    };
    ERRORS.into_iter().map(response).collect()
}

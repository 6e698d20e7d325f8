//! The caller of a request: its handle, its client name and its trace context.

mod trace_context;

use axum::{extract::FromRequestParts, http::request::Parts};
use rowmq_api::{CLIENT_NAME, Code, Invalid, Message, Problem, limits};
use rowmq_net::ProblemResponse;
use rowmq_service::Handle;

use self::trace_context::TRACEPARENT;

pub(crate) struct Caller {
    /// The caller's handle, with the name that its `RowMQ-Client` header gives.
    pub handle: Handle,
    /// The headers of W3C Trace Context, if they are well-formed.
    trace_headers: Vec<(&'static str, String)>,
}

impl Caller {
    /// Puts the request's trace context into the headers of a message that has none of its own.
    pub fn propagate_trace(&self, message: &mut Message) {
        let fits = message.headers.len() + self.trace_headers.len() <= limits::MAP_ENTRIES;
        if fits && !message.headers.contains_key(TRACEPARENT) {
            let trace_headers = self.trace_headers.iter();
            message
                .headers
                .extend(trace_headers.map(|(name, value)| ((*name).into(), value.clone())));
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = ProblemResponse;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ProblemResponse> {
        let text = |name| parts.headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let client = text(CLIENT_NAME).map(str::parse).transpose();
        let client = client.map_err(|fault: Invalid| fault.within("RowMQ-Client"))?;
        let unguarded = || Problem::new(Code::Internal, "the route has no guard");
        let handle = parts.extensions.get::<Handle>().ok_or_else(unguarded)?.clone();
        let trace_headers = trace_context::read(&parts.headers);
        Ok(Self { handle: handle.with_client_name(client), trace_headers })
    }
}

//! The caller of a request: its handle, its client name and its trace context.

mod trace_context;

use axum::{extract::FromRequestParts, http::request::Parts};
use rowmq_api::{CLIENT_NAME, Code, Invalid, Problem};
use rowmq_net::ProblemResponse;
use rowmq_service::Handle;

pub(crate) struct Caller {
    /// The caller's handle, with the name in its `RowMQ-Client` header and with its trace context.
    pub handle: Handle,
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = ProblemResponse;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ProblemResponse> {
        let text = |name| parts.headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let client = text(CLIENT_NAME).map(str::parse).transpose();
        let client = client.map_err(|fault: Invalid| fault.within("RowMQ-Client"))?;
        let unguarded = || Problem::new(Code::Internal, "the route has no guard");
        let handle = parts.extensions.get::<Handle>().ok_or_else(unguarded)?.clone();
        let trace = trace_context::read(&parts.headers);
        Ok(Self { handle: handle.with_client_name(client).with_trace_context(trace) })
    }
}

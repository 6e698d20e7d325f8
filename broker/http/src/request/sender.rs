//! What a request says about where it comes from.

mod trace_context;

use axum::{extract::FromRequestParts, http::request::Parts};
use rowmq_api::{CLIENT_NAME, Code, Invalid, Message, Problem, limits};
use rowmq_net::Refusal;
use rowmq_service::Handle;

use self::trace_context::TRACEPARENT;

pub(crate) struct Sender {
    /// The caller's handle, with the name that its `RowMQ-Client` header gives.
    pub handle: Handle,
    /// The headers of W3C Trace Context, if they are well-formed.
    context: Vec<(&'static str, String)>,
}

impl Sender {
    /// Puts the request's trace context into the headers of a message that has none of its own.
    pub fn pass_on_trace(&self, message: &mut Message) {
        let has_room = message.headers.len() + self.context.len() <= limits::MAP_ENTRIES;
        if has_room && !message.headers.contains_key(TRACEPARENT) {
            let context = self.context.iter();
            message.headers.extend(context.map(|(name, value)| ((*name).into(), value.clone())));
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Sender {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let text = |name| parts.headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let client = text(CLIENT_NAME).map(str::parse).transpose();
        let client = client.map_err(|fault: Invalid| fault.within("RowMQ-Client"))?;
        let unguarded = || Problem::new(Code::Internal, "the route has no guard");
        let handle = parts.extensions.get::<Handle>().ok_or_else(unguarded)?.clone();
        let context = trace_context::read(&parts.headers);
        Ok(Self { handle: handle.with_client_name(client), context })
    }
}

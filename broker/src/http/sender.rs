//! What a request says about where it comes from.

use std::sync::Arc;

use axum::{extract::FromRequestParts, http::request::Parts};
use rowmq_api::{CLIENT_NAME, Code, Invalid, Message, Origin, Problem, limits};

use super::{App, answer::Refusal};
use crate::service::Caller;

const TRACEPARENT: &str = "traceparent";
const TRACESTATE: &str = "tracestate";
/// The length that W3C Trace Context asks to be passed on.
const TRACESTATE_BYTES: usize = 512;

pub(super) struct Sender {
    pub origin: Origin,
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

impl FromRequestParts<Arc<App>> for Sender {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Refusal> {
        let text = |name| parts.headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let client = text(CLIENT_NAME).map(str::parse).transpose();
        let client = client.map_err(|fault: Invalid| fault.within("RowMQ-Client"))?;
        let unguarded = || Problem::new(Code::Internal, "the route has no guard");
        let caller = parts.extensions.get::<Caller>().ok_or_else(unguarded)?;

        let mut context = Vec::new();
        // The standard has a malformed context ignored, not refused.
        if let Some(parent) = text(TRACEPARENT).filter(|parent| is_traceparent(parent)) {
            context.push((TRACEPARENT, parent.to_owned()));
            let state = text(TRACESTATE).filter(|it| (1..=TRACESTATE_BYTES).contains(&it.len()));
            context.extend(state.map(|state| (TRACESTATE, state.to_owned())));
        }
        Ok(Self { origin: app.broker.origin(caller, client), context })
    }
}

fn is_traceparent(text: &str) -> bool {
    let is_hex = |part: &str| part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    let is_id = |part: &str, length| part.len() == length && part.bytes().any(|byte| byte != b'0');
    let parts: Vec<_> = text.splitn(5, '-').collect();
    let [version, trace, parent, flags] = parts[..] else { return false };
    parts.iter().all(|part| is_hex(part))
        && (version.len(), flags.len()) == (2, 2)
        && version != "ff"
        && is_id(trace, 32)
        && is_id(parent, 16)
}

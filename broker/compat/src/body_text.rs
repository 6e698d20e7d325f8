//! A message's body as text.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD};
use rowmq_api::Body;

/// Returns the body for a protocol that carries only text. Bytes that are not UTF-8 become base64.
pub(crate) fn text_or_base64(body: &Body) -> Cow<'_, str> {
    let bytes = body.as_bytes();
    str::from_utf8(bytes).map_or_else(|_| BASE64_STANDARD.encode(bytes).into(), Cow::from)
}

//! For `#[serde(with)]`: stores a [`Span`] as a number of milliseconds. Its own serialized form is text.

use rowmq_api::Span;
use serde::{Deserialize, Deserializer, Serializer};

pub(crate) fn serialize<S: Serializer>(span: &Span, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_i64(span.millis())
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Span, D::Error> {
    i64::deserialize(deserializer).map(Span::from_millis)
}

//! A message's payload, which travels as one of two JSON fields.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use serde::{
    Deserialize, Deserializer, Serialize, Serializer, de::DeserializeOwned, ser::SerializeMap,
};
use serde_json::value::RawValue;

use crate::{
    Invalid, limits,
    outline::{Token, tokens},
};

/// A payload. It is delivered in the form in which it was published.
#[derive(Clone, Debug)]
pub enum Body {
    /// Sent as a string in `body`.
    Text(String),
    /// Any other JSON value in `body`, kept byte for byte.
    Json(Box<RawValue>),
    /// Sent in `bodyBase64`.
    Binary(Bytes),
}

impl Body {
    /// The JSON form of `value`.
    pub fn json(value: &impl Serialize) -> Result<Self, serde_json::Error> {
        Self::from_raw(serde_json::value::to_raw_value(value)?)
    }

    /// Reads the payload's bytes as JSON, whichever form they came in.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, serde_json::Error> {
        serde_json::from_slice(self.as_bytes())
    }

    /// The text, the JSON source or the binary data. `maxMessageBytes` limits these bytes.
    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Json(json) => json.get().as_bytes(),
            Self::Binary(bytes) => bytes,
        }
    }

    /// The payload as text, with anything that is not UTF-8 replaced.
    pub fn to_text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(self.as_bytes())
    }

    fn from_raw(raw: Box<RawValue>) -> Result<Self, serde_json::Error> {
        if !raw.get().starts_with('"') {
            return Ok(Self::Json(raw));
        }
        if raw.get().contains('\\') {
            return serde_json::from_str(raw.get()).map(Self::Text);
        }
        // A JSON string without escapes is its text between two quotes.
        let mut text = String::from(Box::<str>::from(raw));
        text.pop();
        text.remove(0);
        Ok(Self::Text(text))
    }

    pub(crate) fn from_fields(
        body: Option<Box<RawValue>>,
        base64: Option<String>,
    ) -> Result<Self, Invalid> {
        match (body, base64) {
            (Some(raw), None) => Self::from_raw(raw).map_err(|_| not_unicode()),
            (None, Some(text)) => match BASE64_STANDARD.decode(text) {
                Ok(bytes) => Ok(Self::Binary(bytes.into())),
                Err(_) => Err(Invalid::new("bodyBase64", "is not padded base64")),
            },
            (None, None) => Err(Invalid::new("body", "is missing; send body or bodyBase64")),
            (Some(_), Some(_)) => Err(Invalid::new("bodyBase64", "comes with body; send only one")),
        }
    }

    pub(crate) fn to_fields(&self) -> (Option<Box<RawValue>>, Option<String>) {
        match self {
            Self::Text(text) => (serde_json::value::to_raw_value(text).ok(), None),
            Self::Json(json) => (Some(json.clone()), None),
            Self::Binary(bytes) => (None, Some(BASE64_STANDARD.encode(bytes))),
        }
    }

    /// Refuses JSON that consumers' parsers would reject, which would fail the rest of its batch
    /// too.
    pub(crate) fn validate(&self) -> Result<(), Invalid> {
        let Self::Json(json) = self else { return Ok(()) };
        let (mut depth, has_code_points) = (0, json.get().contains(r"\u"));
        // A message is validated when it is decoded and again when it is published. Counting bytes
        // is many times faster than reading tokens, and clears most bodies.
        let brackets = json.get().bytes().filter(|byte| matches!(byte, b'{' | b'[')).count();
        if brackets <= limits::JSON_DEPTH && !has_code_points {
            return Ok(());
        }
        for token in tokens(json.get().as_bytes()) {
            match token {
                Token::Text(text) if has_code_points && text.contains(&b'\\') => {
                    serde_json::from_slice::<String>(text).map_err(|_| not_unicode())?;
                }
                Token::Open if depth == limits::JSON_DEPTH => {
                    let reason = format!("is nested over {depth} deep; send it as a string");
                    return Err(Invalid::new("body", reason));
                }
                Token::Open => depth += 1,
                Token::Close => depth -= 1,
                Token::Text(_) | Token::Comma => {}
            }
        }
        Ok(())
    }
}

fn not_unicode() -> Invalid {
    Invalid::new("body", "has half of a surrogate pair; send such data as bodyBase64")
}

/// Distinguishes `"body": null`, which is a payload, from a missing field.
pub(crate) fn present<'de, D: Deserializer<'de>>(
    from: D,
) -> Result<Option<Box<RawValue>>, D::Error> {
    Deserialize::deserialize(from).map(Some)
}

/// A map of one field, to be flattened into a message.
impl Serialize for Body {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(1))?;
        match self {
            Self::Text(text) => map.serialize_entry("body", text)?,
            Self::Json(json) => map.serialize_entry("body", json)?,
            Self::Binary(bytes) => {
                map.serialize_entry("bodyBase64", &BASE64_STANDARD.encode(bytes))?
            }
        }
        map.end()
    }
}

impl PartialEq for Body {
    fn eq(&self, other: &Self) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(other)
            && self.as_bytes() == other.as_bytes()
    }
}

impl Eq for Body {}

impl From<String> for Body {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<&str> for Body {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<Vec<u8>> for Body {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Binary(bytes.into())
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self::Binary(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_may_nest_to_the_limit_and_only_real_brackets_count() {
        let is_valid =
            |json: String| Body::Json(RawValue::from_string(json).unwrap()).validate().is_ok();
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert!(is_valid(nested(limits::JSON_DEPTH)));
        assert!(!is_valid(nested(limits::JSON_DEPTH + 1)));
        assert!(is_valid(format!("[\"{}\"]", nested(100))));
        assert!(is_valid(format!("[{}{{}}]", "{},".repeat(100))));
        assert!(!is_valid(r#""\ud800""#.to_owned()));
    }
}

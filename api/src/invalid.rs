//! Decoding and validation, with errors that name the field.

use std::{
    collections::BTreeMap,
    fmt::{self, Display},
    marker::PhantomData,
    ops::RangeInclusive,
    str::FromStr,
};

use serde::{
    Deserializer,
    de::{self, DeserializeOwned},
};

use crate::{limits, shape};

pub(crate) mod wording;

/// A value that was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}{}{reason}", if field.is_empty() { "" } else { ": " })]
pub struct Invalid {
    /// The path to the value, such as `messages[3].key`. Empty for the whole document.
    pub field: String,
    /// What is wrong, and what would be right.
    pub reason: String,
}

impl Invalid {
    pub fn new(field: impl Into<String>, reason: impl Into<String>) -> Self {
        Self { field: field.into(), reason: reason.into() }
    }

    /// Puts `parent` in front of the field's path.
    #[must_use]
    pub fn within(mut self, parent: impl Display) -> Self {
        self.field = match self.field.as_str() {
            "" => parent.to_string(),
            field => format!("{parent}.{field}"),
        };
        self
    }
}

/// The checks that decoding does not make, such as ranges.
pub trait Validate {
    fn validate(&self) -> Result<(), Invalid>;
}

/// Decodes a JSON object and validates it. Empty input is treated as `{}`.
///
/// ```
/// let refused = rowmq_api::decode::<rowmq_api::TopicSpec>(br#"{"partitions": 0}"#);
/// assert_eq!(refused.unwrap_err().field, "partitions");
/// ```
pub fn decode<T: DeserializeOwned + Validate>(json: &[u8]) -> Result<T, Invalid> {
    let value: T = parse(json)?;
    value.validate()?;
    Ok(value)
}

pub(crate) fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T, Invalid> {
    let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
    let json = match json.trim_ascii_start().first() {
        None => b"{}",
        Some(b'{') => json,
        // serde would fill a struct from an array, by position.
        Some(_) => return Err(Invalid::new("", "the request must be a JSON object")),
    };
    shape::check(json)?;
    // Tracking the path slows decoding down, so only a refused document is decoded again to find
    // it.
    from_json(json).map_err(|error| {
        let mut reader = serde_json::Deserializer::from_slice(json);
        let field = match serde_path_to_error::deserialize::<_, T>(&mut reader) {
            Err(traced) => traced.path().to_string(),
            Ok(_) => String::new(),
        };
        wording::reword_json(json, &field, &error)
    })
}

/// Like `serde_json::from_slice`, but checks for UTF-8 once instead of in each string.
pub fn from_json<T: DeserializeOwned>(json: &[u8]) -> serde_json::Result<T> {
    str::from_utf8(json).map_or_else(|_| serde_json::from_slice(json), serde_json::from_str)
}

/// Deserialises a value by parsing a string, without copying the string.
pub(crate) fn parsed<'de, T, D>(from: D) -> Result<T, D::Error>
where
    T: FromStr<Err = Invalid>,
    D: Deserializer<'de>,
{
    parsed_as(from, "a string")
}

/// Like [`parsed`]. A value that is no string is told that it must be `expected`.
pub(crate) fn parsed_as<'de, T, D>(from: D, expected: &'static str) -> Result<T, D::Error>
where
    T: FromStr<Err = Invalid>,
    D: Deserializer<'de>,
{
    struct Parser<T>(&'static str, PhantomData<T>);

    impl<T: FromStr<Err = Invalid>> de::Visitor<'_> for Parser<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str(self.0)
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            text.parse().map_err(E::custom)
        }
    }

    from.deserialize_str(Parser(expected, PhantomData))
}

/// Shortens text that may quote the input, so that an error never echoes megabytes.
pub(crate) fn excerpt(text: &str) -> String {
    const KEPT_BYTES: usize = 250;
    if text.len() <= 2 * KEPT_BYTES {
        return text.to_owned();
    }
    let (head, tail) =
        (text.floor_char_boundary(KEPT_BYTES), text.ceil_char_boundary(text.len() - KEPT_BYTES));
    format!("{}…{}", &text[..head], &text[tail..])
}

#[inline]
pub(crate) fn check_range<T: PartialOrd + Display>(
    field: &str,
    value: impl Into<Option<T>>,
    range: RangeInclusive<T>,
) -> Result<(), Invalid> {
    match value.into() {
        Some(value) if !range.contains(&value) => {
            Err(Invalid::new(field, format!("must be from {} to {}", range.start(), range.end())))
        }
        _ => Ok(()),
    }
}

#[inline]
pub fn check_count(field: &str, count: usize, max: usize) -> Result<(), Invalid> {
    if count > max {
        return Err(Invalid::new(field, format!("has {count} entries; send at most {max}")));
    }
    Ok(())
}

#[inline]
pub(crate) fn check_bytes(field: &str, text: Option<&str>, max: usize) -> Result<(), Invalid> {
    match text.map(str::len) {
        Some(bytes) if bytes > max => {
            Err(Invalid::new(field, format!("is {bytes} bytes long; use at most {max}")))
        }
        _ => Ok(()),
    }
}

pub(crate) fn check_map(field: &str, map: &BTreeMap<String, String>) -> Result<(), Invalid> {
    check_count(field, map.len(), limits::MAP_ENTRIES)?;
    let bytes: usize = map.iter().map(|(name, value)| name.len() + value.len()).sum();
    if bytes > limits::MAP_BYTES {
        let reason = format!("add up to {bytes} bytes; use at most {}", limits::MAP_BYTES);
        return Err(Invalid::new(field, reason));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{GroupSpec, Receive};

    #[test]
    fn a_fault_is_named_by_its_path() {
        let json = br#"{"subscriptions": [{"topic": "a"}, {"topic": "a b"}]}"#;
        assert_eq!(decode::<GroupSpec>(json).unwrap_err().field, "subscriptions[1].topic");
        assert_eq!(decode::<Receive>(br#"{"maxx": 1}"#).unwrap_err().field, "maxx");
    }

    #[test]
    fn only_one_object_is_a_request() {
        for json in ["[]", "null", "7", "{} {}", "{"] {
            assert!(decode::<Receive>(json.as_bytes()).is_err(), "{json}");
        }
        for json in ["", " \n", "\u{feff}{}"] {
            assert_eq!(decode::<Receive>(json.as_bytes()), Ok(Receive::default()));
        }
    }

    #[test]
    fn an_error_does_not_echo_a_long_input() {
        let json = format!(r#"{{"{}": 1}}"#, "é".repeat(100_000));
        assert!(decode::<Receive>(json.as_bytes()).unwrap_err().to_string().len() < 1100);
    }
}

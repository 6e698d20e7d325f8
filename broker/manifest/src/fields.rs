//! Decodes parsed documents into types, with errors that name the field.

use rowmq_api::{Invalid, reword};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};
use serde_path_to_error::{Path, Segment};

pub fn empty() -> Value {
    Value::Object(Map::new())
}

/// Decodes `value`, which is at the path `at` of its document.
pub fn decode<T: DeserializeOwned>(mut value: Value, at: &str) -> Result<T, Invalid> {
    let mut first_fault = None;
    // Each pass converts one scalar, and no scalar converts twice, so the loop ends.
    loop {
        let error = match serde_path_to_error::deserialize(&value) {
            Ok(decoded) => return Ok(decoded),
            Err(error) => error,
        };
        let path = format!("{at}.{}", error.path());
        let fault = reword(&path, &error.inner().to_string());
        // If the conversion did not help, report the error about the original value.
        let fault =
            first_fault.take().filter(|it: &Invalid| it.field == fault.field).unwrap_or(fault);
        match find(&mut value, error.path()).and_then(|found| Some((coerce(found)?, found))) {
            Some((coerced, found)) => *found = coerced,
            None => return Err(fault),
        }
        first_fault = Some(fault);
    }
}

/// Like [`decode`], for a type that would ignore unknown fields. A field is unknown if it is
/// missing when the result is serialised again.
pub fn decode_strictly<T: DeserializeOwned + Serialize>(
    value: Value,
    at: &str,
) -> Result<T, Invalid> {
    let decoded = decode(value.clone(), at)?;
    match first_unknown_field(&serde_json::to_value(&decoded).unwrap_or_default(), &value) {
        Some(field) => Err(Invalid::new(format!("{at}.{field}"), "is not a known field")),
        None => Ok(decoded),
    }
}

fn first_unknown_field(known: &Value, given: &Value) -> Option<String> {
    if let (Value::Array(known), Value::Array(given)) = (known, given) {
        return known
            .iter()
            .zip(given)
            .find_map(|(known, given)| first_unknown_field(known, given));
    }
    given.as_object()?.iter().find_map(|(name, value)| match known.get(name) {
        Some(known) => Some(format!("{name}.{}", first_unknown_field(known, value)?)),
        None => Some(name.clone()),
    })
}

fn find<'a>(root: &'a mut Value, path: &Path) -> Option<&'a mut Value> {
    path.iter().try_fold(root, |value, segment| match segment {
        Segment::Seq { index } => value.get_mut(index),
        Segment::Map { key } => value.get_mut(key),
        _ => None,
    })
}

/// Converts `yes`, `off`, `1_000` and `4.0` as kubectl does, which reads YAML 1.1.
fn coerce(scalar: &Value) -> Option<Value> {
    match scalar {
        Value::String(text) => match text.to_ascii_lowercase().as_str() {
            "y" | "yes" | "on" => Some(true.into()),
            "n" | "no" | "off" => Some(false.into()),
            digits if digits.contains('_') && !digits.starts_with(['0', '_']) => {
                digits.replace('_', "").parse::<i64>().ok().map(Value::from)
            }
            _ => None,
        },
        Value::Number(number) if number.is_f64() => {
            number.as_f64()?.to_string().parse::<i64>().ok().map(Value::from)
        }
        _ => None,
    }
}

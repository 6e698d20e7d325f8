//! Turns parsed documents into types, with faults that name the field.

use rowmq_api::Invalid;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};
use serde_path_to_error::{Path, Segment};

pub fn empty() -> Value {
    Value::Object(Map::new())
}

/// Decodes `value`, which sits at the path `at` of its document.
pub fn decode<T: DeserializeOwned>(mut value: Value, at: &str) -> Result<T, Invalid> {
    let mut first_fault = None;
    // Each round respells one scalar for good, so this ends.
    loop {
        let error = match serde_path_to_error::deserialize(&value) {
            Ok(decoded) => return Ok(decoded),
            Err(error) => error,
        };
        let path = format!("{at}.{}", error.path());
        let fault = Invalid::new(path.trim_matches('.'), error.inner().to_string());
        // If respelling did not help, speak of what the file says.
        let fault =
            first_fault.take().filter(|it: &Invalid| it.field == fault.field).unwrap_or(fault);
        match find(&mut value, error.path()).and_then(|found| Some((respell(found)?, found))) {
            Some((respelled, found)) => *found = respelled,
            None => return Err(fault),
        }
        first_fault = Some(fault);
    }
}

/// As [`decode`], for a type that would ignore unknown fields. They show by not coming back.
pub fn decode_strictly<T: DeserializeOwned + Serialize>(
    value: Value,
    at: &str,
) -> Result<T, Invalid> {
    let decoded = decode(value.clone(), at)?;
    match missing_from(&serde_json::to_value(&decoded).unwrap_or_default(), &value) {
        Some(field) => Err(Invalid::new(format!("{at}.{field}"), "is not a known field")),
        None => Ok(decoded),
    }
}

fn missing_from(known: &Value, given: &Value) -> Option<String> {
    if let (Value::Array(known), Value::Array(given)) = (known, given) {
        return known.iter().zip(given).find_map(|(known, given)| missing_from(known, given));
    }
    given.as_object()?.iter().find_map(|(name, value)| match known.get(name) {
        Some(known) => Some(format!("{name}.{}", missing_from(known, value)?)),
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

/// What kubectl, which reads YAML 1.1, makes of `yes`, `off`, `1_000` and `4.0`.
fn respell(scalar: &Value) -> Option<Value> {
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

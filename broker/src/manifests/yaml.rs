//! The only user of `serde_yaml`, which is no longer developed.

use rowmq_api::Invalid;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::fields;

/// Reads one YAML or JSON document. An empty one reads as `{}`.
pub fn from_str<T: DeserializeOwned>(text: &str) -> Result<T, Invalid> {
    let mut documents = documents(text)?.into_iter().filter(|document| !document.is_null());
    match (documents.next(), documents.next()) {
        (only, None) => fields::decode(only.unwrap_or_else(fields::empty), ""),
        _ => Err(Invalid::new("", "has several documents; keep one")),
    }
}

pub fn to_string(value: &impl Serialize) -> Result<String, Invalid> {
    serde_yaml::to_string(value).map_err(syntax)
}

/// Every document of a YAML stream, or of JSON objects that follow each other.
pub(super) fn documents(text: &str) -> Result<Vec<Value>, Invalid> {
    let text = text.trim_start_matches('\u{feff}');
    // Both go through YAML's value type, which refuses a repeated key.
    let json = || serde_json::Deserializer::from_str(text).into_iter().collect::<Result<_, _>>();
    let yaml = || {
        // Joining files with `cat` leaves their byte-order marks at the start of lines.
        let text = text.replace("\n\u{feff}", "\n");
        let documents = serde_yaml::Deserializer::from_str(&text);
        documents.map(serde_yaml::Value::deserialize).collect::<Result<Vec<_>, _>>()
    };
    let documents = if text.trim_start().starts_with('{') {
        json().or_else(|error| yaml().map_err(|_| syntax(error)))?
    } else {
        yaml().map_err(syntax)?
    };
    documents.into_iter().map(to_json).collect()
}

fn to_json(mut document: serde_yaml::Value) -> Result<Value, Invalid> {
    // One pass leaves the `<<` of a mapping that was itself merged in.
    loop {
        let before = document.clone();
        document.apply_merge().map_err(syntax)?;
        if document == before {
            break;
        }
    }
    let mut json = serde_json::to_value(document).map_err(syntax)?;
    drop_nulls(&mut json);
    Ok(json)
}

/// To Kubernetes, a field with no value is one that was left out.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

fn syntax(error: impl ToString) -> Invalid {
    Invalid::new("", error.to_string())
}

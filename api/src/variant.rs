//! The names of enum variants, as the API spells them.

use serde::Serialize;

/// The text that stands for a unit variant in JSON. Any other value gives an empty string.
pub fn variant_name(value: impl Serialize) -> String {
    serde_json::to_value(value).unwrap_or_default().as_str().unwrap_or_default().to_owned()
}

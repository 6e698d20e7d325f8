//! Helpers for the derived JSON schemas.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::json;

use crate::limits;

/// Implements `JsonSchema` for a type with hand-written serde. The schema is inlined wherever it is
/// used.
macro_rules! inline_schema {
    ($type:ident, $schema:tt) => {
        impl schemars::JsonSchema for $type {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($schema)
            }
        }
    };
}

pub(crate) use inline_schema;

/// Provides the schema of a `jiff::Timestamp`, which schemars does not know.
pub(crate) enum Time {}

inline_schema!(Time, {"type": "string", "format": "date-time"});

/// Provides the schema of a map that `check_map` limits.
pub(crate) enum Map {}

inline_schema!(Map, {
    "type": "object",
    "additionalProperties": {"type": "string"},
    "maxProperties": limits::MAP_ENTRIES,
});

/// The two fields of a [`Body`](crate::Body), for flattening into a message.
impl JsonSchema for crate::Body {
    fn schema_name() -> Cow<'static, str> {
        "Body".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let base64 = "^([A-Za-z0-9+/]{4})*\
                      ([A-Za-z0-9+/][AQgw]==|[A-Za-z0-9+/]{2}[AEIMQUYcgkosw048]=)?$";
        let depth = limits::JSON_DEPTH;
        json_schema!({
            "type": "object",
            "properties": {
                "body": {"description": format!("A string, or any JSON value up to {depth} deep.")},
                "bodyBase64": {
                    "description": "Binary data, instead of `body`.",
                    "type": "string",
                    "contentEncoding": "base64",
                    "pattern": base64,
                },
            },
        })
    }
}

/// Requires exactly one of the two fields of a flattened body.
pub(crate) fn one_body(schema: &mut Schema) {
    schema.insert("oneOf".into(), json!([{"required": ["body"]}, {"required": ["bodyBase64"]}]));
}

/// Refuses an object in which both of two string fields have a value.
pub(crate) fn not_both(one: &str, other: &str) -> serde_json::Value {
    let properties = json!({one: {"type": "string"}, other: {"type": "string"}});
    json!({"required": [one, other], "properties": properties})
}

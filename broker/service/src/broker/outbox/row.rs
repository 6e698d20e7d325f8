//! Parses a row of the outbox as a message.

use std::collections::BTreeMap;

use rowmq_api::{Invalid, Message, Name, Publish};
use rowmq_store::OutboxRow;
use serde_json::value::{RawValue, to_raw_value};

/// Returns the row's topic and message. The columns are assembled into the JSON of a publish
/// request, so that rows and requests are validated by the same code.
pub(super) fn parse(row: &OutboxRow) -> Result<(Name, Message), Invalid> {
    if row.topic.is_empty() {
        return Err(Invalid::new("topic", "is missing; name the topic to publish to"));
    }
    let topic =
        text("topic", &row.topic)?.parse().map_err(|fault: Invalid| fault.within("topic"))?;
    let mut fields: BTreeMap<String, Box<RawValue>> = BTreeMap::new();
    if !row.options.is_empty() {
        fields = serde_json::from_slice(&row.options).map_err(|_| not_an_object("options"))?;
    }
    if fields.contains_key("messages") {
        return Err(Invalid::new("options", "has messages; insert a row for each message"));
    }
    for (column, field, bytes) in [
        ("body", "body", row.body.as_deref()),
        ("message_key", "key", non_empty(&row.key)),
        ("tag", "tag", non_empty(&row.tag)),
        ("headers", "headers", non_empty(&row.headers)),
        ("dedup_id", "dedupId", non_empty(&row.dedup_id)),
        ("delay", "delay", non_empty(&row.delay)),
    ] {
        let Some(bytes) = bytes else { continue };
        let value = match (column, text(column, bytes)?) {
            ("headers", json) => serde_json::from_str(json),
            (_, text) => to_raw_value(text),
        };
        if fields.insert(field.to_owned(), value.map_err(|_| not_an_object(column))?).is_some() {
            return Err(Invalid::new(
                column,
                format!("is in options too, as {field}; set only one"),
            ));
        }
    }
    let json = serde_json::to_vec(&fields).map_err(|_| not_an_object("options"))?;
    let message = Publish::decode(&json)?.messages.pop();
    Ok((topic, message.ok_or_else(|| Invalid::new("body", "is missing"))?))
}

fn non_empty(bytes: &[u8]) -> Option<&[u8]> {
    Some(bytes).filter(|bytes| !bytes.is_empty())
}

fn text<'a>(column: &str, bytes: &'a [u8]) -> Result<&'a str, Invalid> {
    str::from_utf8(bytes).map_err(|_| Invalid::new(column, "is not UTF-8; insert it as text"))
}

fn not_an_object(column: &str) -> Invalid {
    Invalid::new(column, r#"is not a JSON object; write it as {"name": "value"}"#)
}

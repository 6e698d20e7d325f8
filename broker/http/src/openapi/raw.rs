//! Describes the request of a raw publish: any body, or CloudEvents.

use rowmq_api::{RawOptions, limits};
use serde_json::json;

use super::{Operation, input::Input};
use crate::request::{extract::Query, raw::Raw};

impl Input for Raw {
    fn describe(operation: &mut Operation) {
        Query::<RawOptions>::describe(operation);
        for mut option in operation.schemas.parameters::<RawOptions>() {
            let name = option["name"].as_str().unwrap_or_default().to_owned();
            let description = format!("Instead of the parameter `{name}`.");
            operation.header(&header_of(&name), option["schema"].take(), &description);
        }

        let text = json!({"type": "string", "minLength": 1});
        let attributes =
            json!({"specversion": {"enum": ["1.0"]}, "id": text, "source": text, "type": text});
        let required = ["specversion", "id", "source", "type"];
        for name in required {
            let description = "An attribute of a CloudEvent in binary mode, which needs all four.";
            operation.header(&format!("ce-{name}"), attributes[name].clone(), description);
        }
        let event = json!({"type": "object", "properties": attributes, "required": required});
        let example = json!({
            "specversion": "1.0", "id": "7", "source": "/shop", "type": "order.paid",
            "data": {"cents": 6000},
        });
        let batch =
            json!({"type": "array", "items": event, "minItems": 1, "maxItems": limits::BATCH});
        let content = json!({
            "text/plain": {"schema": {"type": "string"}, "example": "paid"},
            "application/json": {"schema": {}, "example": {"cents": 6000}},
            "application/cloudevents+json": {"schema": event, "example": example},
            "application/cloudevents-batch+json": {"schema": batch, "example": [example]},
            "*/*": {"schema": {"type": "string", "format": "binary"}},
        });
        operation.body(false, content);
    }
}

/// Returns the header for a query parameter, such as `RowMQ-Dedup-Id` for `dedupId`.
fn header_of(option: &str) -> String {
    let mut header = String::from("RowMQ");
    for (index, letter) in option.chars().enumerate() {
        if index == 0 || letter.is_ascii_uppercase() {
            header.extend(['-', letter.to_ascii_uppercase()]);
        } else {
            header.push(letter);
        }
    }
    header
}

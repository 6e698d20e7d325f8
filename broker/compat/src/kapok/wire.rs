//! KapokMQ's frames.

use std::collections::BTreeMap;

use rowmq_api::{Delivery, Invalid, Message, MessageId, Name, Span, Validate};
use serde::Serialize;
use serde_json::value::RawValue;
use xxhash_rust::xxh3::xxh3_64;

use crate::{body_text::text_or_base64, decode::decode_unchecked};

pub(super) const PROMPT: &str = "Please enter the secret key";
pub(super) const RIGHT_SECRET: &str = "Secret key matching succeeded";
pub(super) const WRONG_SECRET: &str = "Secret key matching error";
pub(super) const CONFIRMED: &str = "ok";
const CODE_DIGITS: usize = 32;

/// The `MessageCode` of a message.
pub(super) fn code(id: MessageId) -> String {
    format!("{:0CODE_DIGITS$x}", id.0)
}

pub(super) fn parse_code(code: &[u8]) -> Option<MessageId> {
    let code = str::from_utf8(code.trim_ascii()).ok().filter(|it| it.len() == CODE_DIGITS)?;
    i64::from_str_radix(code, 16).ok().filter(|id| *id > 0).map(MessageId)
}

/// Turns a client's id, which may be any text, into a name. An id that is not a valid name is
/// replaced by its hash.
pub(super) fn client_name(client_id: &[u8]) -> Result<Name, Invalid> {
    let hashed = |_| format!("kapokmq-{:016x}", xxh3_64(client_id)).parse();
    String::from_utf8_lossy(client_id).parse().or_else(hashed)
}

pub(super) fn message(data: String, delay_seconds: i64) -> Result<Message, Invalid> {
    let mut message = Message::new(data);
    message.delay =
        (delay_seconds > 0).then(|| Span::from_millis(delay_seconds.saturating_mul(1000)));
    message.validate().map(|()| message)
}

/// Decodes a producer's frame as Go would: field names may be in any case, and unknown fields are
/// ignored.
pub(super) fn decode_message(frame: &[u8]) -> Result<Message, Invalid> {
    let fields = decode_unchecked::<BTreeMap<String, Box<RawValue>>>(frame).ok();
    let fields = fields.filter(|_| !frame.trim_ascii().is_empty());
    let fields = fields.ok_or_else(|| Invalid::new("", "a frame must be a JSON object"))?;
    let mut data = String::new();
    let mut delay = 0;
    for (name, value) in fields.iter().filter(|(_, value)| value.get() != "null") {
        if name.eq_ignore_ascii_case("MessageData") {
            data = serde_json::from_str(value.get())
                .map_err(|_| Invalid::new("MessageData", "must be a string"))?;
        } else if name.eq_ignore_ascii_case("DelayTime") {
            delay = serde_json::from_str(value.get())
                .map_err(|_| Invalid::new("DelayTime", "must be an integer"))?;
        }
    }
    message(data, delay)
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct DeliveryFrame<'a> {
    message_code: String,
    message_data: &'a str,
    topic: &'a str,
    create_time: i64,
    consumed_time: i64,
    delay_time: i64,
    status: i8,
}

/// Encodes a delivery as a consumer's frame.
pub(super) fn encode_delivery(delivery: &Delivery) -> String {
    let frame = DeliveryFrame {
        message_code: code(delivery.id),
        message_data: &text_or_base64(&delivery.body),
        topic: &delivery.topic,
        create_time: delivery.published_at.as_second(),
        consumed_time: 0,
        delay_time: 0,
        status: -1,
    };
    serde_json::to_string(&frame).unwrap_or_default() + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_is_an_id_and_other_text_is_none() {
        let id = MessageId(i64::MAX);
        assert_eq!(parse_code(code(id).as_bytes()), Some(id));
        for text in ["", "1", &"f".repeat(32), &"0".repeat(32), &"é".repeat(16)] {
            assert_eq!(parse_code(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn a_frame_is_read_as_leniently_as_go_reads_it() {
        let read = |json: &str| decode_message(json.as_bytes());
        assert_eq!(read(r#"{"DelayTime":-5,"Other":[]}"#), Ok(Message::new("")));
        assert_eq!(
            read(r#"{"messagedata":"a","DELAYTIME":2}"#),
            Ok(Message::new("a").delay(Span::from_secs(2)))
        );
        let huge = format!(r#"{{"DelayTime":{}}}"#, i64::MAX);
        for json in ["a", "[]", r#"{"MessageData":1}"#, r#"{"DelayTime":1.5}"#, &huge] {
            assert!(read(json).is_err(), "{json}");
        }
    }

    #[test]
    fn a_fuzzed_frame_is_refused_or_valid() {
        let ack = code(MessageId(7));
        rowmq_fuzz::fuzz(
            &[r#"{"MessageData":"a\u00e9","DelayTime":5,"Other":[1]}"#, &ack],
            |bytes| {
                assert!(decode_message(bytes).iter().all(|message| message.validate().is_ok()));
                assert!(parse_code(bytes).is_none_or(|id| id.0 > 0) && client_name(bytes).is_ok());
            },
        );
    }
}

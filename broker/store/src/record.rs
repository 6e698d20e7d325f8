//! One message as it is stored.

use bytes::Bytes;
use rowmq_api::{Body, Message, MessageId};
use rowmq_engine::{KeyHash, LogEntry, Millis};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{
    Error, Result,
    encoding::{pack_with_room, unpack_start},
};

const WHAT: &str = "message";

/// All that a producer gave a message, encoded: a head, and then the body as it came.
///
/// It is made before a message joins a commit and read after it has left one, so commits only copy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    bytes: Bytes,
    key: Option<KeyHash>,
}

#[derive(Serialize, Deserialize)]
struct Head<'a> {
    /// First, so that it can be read without the rest.
    key: Option<&'a str>,
    tag: Option<&'a str>,
    headers: Vec<(&'a str, &'a str)>,
    form: Form,
}

#[derive(Serialize, Deserialize)]
enum Form {
    Text,
    Json,
    Binary,
}

impl Record {
    pub fn encode(message: &Message) -> Result<Self> {
        let head = Head {
            key: message.key.as_deref(),
            tag: message.tag.as_deref(),
            headers: message.headers.iter().map(|(name, value)| (&**name, &**value)).collect(),
            form: match message.body {
                Body::Text(_) => Form::Text,
                Body::Json(_) => Form::Json,
                Body::Binary(_) => Form::Binary,
            },
        };
        let body = message.body.as_bytes();
        let mut bytes = pack_with_room(WHAT, &head, body.len())?;
        bytes.extend_from_slice(body);
        Ok(Self { bytes: bytes.into(), key: head.key.map(KeyHash::of) })
    }

    pub(crate) fn from_bytes(bytes: Bytes) -> Result<Self> {
        let (key, _) = unpack_start::<Option<&str>>(WHAT, &bytes)?;
        Ok(Self { key: key.map(KeyHash::of), bytes })
    }

    pub fn decode(&self) -> Result<Message> {
        let (head, body) = unpack_start::<Head>(WHAT, &self.bytes)?;
        let text = || str::from_utf8(body).ok().map(str::to_owned);
        let body = match head.form {
            Form::Text => text().map(Body::Text),
            Form::Json => text().and_then(|json| RawValue::from_string(json).ok()).map(Body::Json),
            Form::Binary => Some(Body::Binary(self.bytes.slice_ref(body))),
        };
        let mut message = Message::new(body.ok_or(Error::Damaged(WHAT))?);
        message.key = head.key.map(str::to_owned);
        message.tag = head.tag.map(str::to_owned);
        message
            .headers
            .extend(head.headers.iter().map(|&(name, value)| (name.into(), value.into())));
        Ok(message)
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn size(&self) -> i64 {
        self.bytes.len() as i64
    }

    pub fn entry(&self) -> LogEntry {
        LogEntry { size: self.bytes.len() as u32, key: self.key }
    }
}

/// A record with what the broker added when it was published.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub id: MessageId,
    pub published_at: Millis,
    pub record: Record,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_is_fixed() {
        let record = Record::encode(&Message::new("hi").key("k").header("a", "b")).unwrap();
        assert_eq!(&record.bytes[..], b"\x01\x01\x01k\x00\x01\x01a\x01b\x00hi");
    }

    #[test]
    fn every_form_of_body_round_trips() {
        let json = Message::json(&[1, 2]).unwrap();
        for message in [Message::new("a\0😀").key(""), json.tag("t"), Message::new(vec![0xff, 0])]
        {
            let record = Record::encode(&message).unwrap();
            assert_eq!(Record::from_bytes(record.bytes.clone()).unwrap(), record);
            assert_eq!(record.decode().unwrap(), message);
        }
    }
}

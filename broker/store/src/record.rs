//! One message as it is stored.

use bytes::Bytes;
use rowmq_api::{Body, Message, MessageId, Span};
use rowmq_engine::{KeyHash, LogEntry, Millis, Terms};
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
    has_wishes: bool,
}

#[derive(Serialize, Deserialize)]
struct Head<'a> {
    key: Option<&'a str>,
    tag: Option<&'a str>,
    headers: Vec<(&'a str, &'a str)>,
    form: Form,
    /// Absent from the ordinary message, which then pays one byte for it.
    wishes: Option<Wishes>,
}

/// In milliseconds, where they are times.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Wishes {
    delay: Option<Millis>,
    deliver_at: Option<Millis>,
    ttl: Option<Millis>,
    max_attempts: Option<u32>,
    timeout: Option<Millis>,
}

#[derive(Serialize, Deserialize)]
enum Form {
    Text,
    Json,
    Binary,
}

impl Record {
    pub fn encode(message: &Message) -> Result<Self> {
        let wishes = Wishes {
            delay: message.delay.map(Span::millis),
            deliver_at: message.deliver_at.map(|time| time.as_millisecond()),
            ttl: message.ttl.map(Span::millis),
            max_attempts: message.max_attempts,
            timeout: message.timeout.map(Span::millis),
        };
        let head = Head {
            wishes: Some(wishes).filter(|wishes| *wishes != Wishes::default()),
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
        Ok(Self {
            bytes: bytes.into(),
            key: head.key.map(KeyHash::of),
            has_wishes: head.wishes.is_some(),
        })
    }

    pub(crate) fn from_bytes(bytes: Bytes) -> Result<Self> {
        let (head, _) = unpack_start::<Head>(WHAT, &bytes)?;
        Ok(Self { key: head.key.map(KeyHash::of), has_wishes: head.wishes.is_some(), bytes })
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

    /// Its size and its key. [`Stored::entry`] has the rest.
    pub fn entry(&self) -> LogEntry {
        LogEntry { size: self.bytes.len() as u32, key: self.key, ..LogEntry::default() }
    }

    /// Shows `look` the tag, the key and the headers, which are sorted by name.
    pub fn with_labels<T>(
        &self,
        look: impl FnOnce(Option<&str>, Option<&str>, &[(&str, &str)]) -> T,
    ) -> Result<T> {
        let (head, _) = unpack_start::<Head>(WHAT, &self.bytes)?;
        Ok(look(head.tag, head.key, &head.headers))
    }
}

/// A record with what the broker added when it was published.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub id: MessageId,
    pub published_at: Millis,
    pub record: Record,
}

impl Stored {
    /// What delivery needs to know of it, in a topic whose messages live for `topic_ttl`.
    pub fn entry(&self, topic_ttl: Option<Span>) -> Result<LogEntry> {
        let mut wishes = Wishes::default();
        if self.record.has_wishes {
            wishes = unpack_start::<Head>(WHAT, &self.record.bytes)?.0.wishes.unwrap_or_default();
        }
        let Wishes { delay, deliver_at, ttl, max_attempts, timeout } = wishes;
        let due_at =
            deliver_at.unwrap_or_default().max(self.published_at + delay.unwrap_or_default());
        let expires_at = ttl.or(topic_ttl.map(Span::millis)).map(|ttl| due_at + ttl);
        Ok(LogEntry { terms: Terms { expires_at, max_attempts, timeout }, ..self.record.entry() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_is_fixed() {
        let record = Record::encode(&Message::new("hi").key("k").header("a", "b")).unwrap();
        assert_eq!(&record.bytes[..], b"\x01\x01\x01k\x00\x01\x01a\x01b\x00\x00hi");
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

//! One message as it is stored.

use bytes::Bytes;
use rowmq_api::{Action, Body, Headers, Message, MessageId, Name, Origin, Span};
use rowmq_engine::{DeliveryLimits, KeyHash, LogEntry, Millis};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{
    Error, Result,
    encoding::{decode_prefix, encode_with_capacity},
};

const FORMAT: &str = "message";
/// A record keeps only this many of its latest amendments.
const MAX_AMENDMENTS: usize = 32;

/// Everything that a producer gave a message: its encoded metadata, followed by the unchanged body.
///
/// A record is encoded before its message joins a commit batch, and decoded after the message has
/// left one. So a batch, which holds locks, only copies bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    bytes: Bytes,
    key: Option<KeyHash>,
    /// The length of `bytes` when the message was published.
    size: u32,
    has_options: bool,
    is_labelled: bool,
    is_erased: bool,
}

/// Everything in a record except the body. Each field that a message does not use takes one byte.
#[derive(Default, Serialize, Deserialize)]
struct Metadata<'a> {
    key: Option<&'a str>,
    tag: Option<&'a str>,
    headers: Vec<(&'a str, &'a str)>,
    body_kind: BodyKind,
    options: Option<DeliveryOptions>,
    lookup_keys: Vec<&'a str>,
    token: Option<&'a str>,
    client: Option<&'a str>,
    history: Option<History>,
}

/// The delivery options of one message. Lengths of time are in milliseconds, because `Span`
/// serializes as text.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct DeliveryOptions {
    delay: Option<i64>,
    deliver_at: Option<Millis>,
    ttl: Option<i64>,
    max_attempts: Option<u32>,
    timeout: Option<i64>,
}

impl DeliveryOptions {
    fn due_at(self, published_at: Millis) -> Millis {
        let delay = Span::from_millis(self.delay.unwrap_or_default());
        self.deliver_at.unwrap_or_default().max(published_at.saturating_add(delay))
    }
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
enum BodyKind {
    Text,
    Json,
    Binary,
    /// The message was deleted. Its record stays as a tombstone, so that later offsets do not
    /// change.
    #[default]
    Erased,
}

impl BodyKind {
    fn of(body: &Body) -> Self {
        match body {
            Body::Text(_) => Self::Text,
            Body::Json(_) => Self::Json,
            Body::Binary(_) => Self::Binary,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct History {
    /// The record's size when it was published. The byte totals of partitions and cursors go on
    /// counting this size.
    original_size: u32,
    amendments: Vec<Amendment>,
}

/// Something that an admin did to a message. It is stored in the message's record, and is deleted
/// with the record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Amendment {
    pub at: Millis,
    pub token: Option<Name>,
    pub client: Option<Name>,
    pub action: Action,
    pub group: Option<Name>,
}

/// What an amendment does to the message itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rewrite<'a> {
    pub erase: bool,
    pub body: Option<&'a Body>,
    /// Replaces all headers.
    pub headers: Option<&'a Headers>,
    pub due_at: Option<Millis>,
    pub max_attempts: Option<u32>,
}

impl Record {
    pub fn encode(message: &Message, origin: &Origin) -> Result<Self> {
        let options = DeliveryOptions {
            delay: message.delay.map(Span::millis),
            deliver_at: message.deliver_at.map(|time| Millis(time.as_millisecond())),
            ttl: message.ttl.map(Span::millis),
            max_attempts: message.max_attempts,
            timeout: message.timeout.map(Span::millis),
        };
        let metadata = Metadata {
            key: message.key.as_deref(),
            tag: message.tag.as_deref(),
            headers: message.headers.iter().map(|(name, value)| (&**name, &**value)).collect(),
            body_kind: BodyKind::of(&message.body),
            options: Some(options).filter(|options| *options != DeliveryOptions::default()),
            lookup_keys: message.lookup_keys.iter().map(String::as_str).collect(),
            token: origin.token.as_deref(),
            client: origin.client.as_deref(),
            history: None,
        };
        Self::from_parts(&metadata, message.body.as_bytes())
    }

    fn from_parts(metadata: &Metadata, body: &[u8]) -> Result<Self> {
        let mut bytes = encode_with_capacity(FORMAT, metadata, body.len())?;
        bytes.extend_from_slice(body);
        // Long metadata has doubled the buffer. The segment cache counts only lengths, so give the
        // spare capacity back.
        if bytes.capacity() > bytes.len() + 64 {
            bytes.shrink_to_fit();
        }
        let length = bytes.len();
        Ok(Self { bytes: bytes.into(), ..Self::without_bytes(metadata, length) })
    }

    /// The record for `metadata` with `bytes` still empty. `length` is the length that they will
    /// have.
    fn without_bytes(metadata: &Metadata, length: usize) -> Self {
        Self {
            bytes: Bytes::new(),
            key: metadata.key.map(KeyHash::of),
            size: metadata.history.as_ref().map_or(length as u32, |history| history.original_size),
            has_options: metadata.options.is_some(),
            is_labelled: metadata.key.or(metadata.tag).is_some()
                || !metadata.lookup_keys.is_empty(),
            is_erased: metadata.body_kind == BodyKind::Erased,
        }
    }

    pub fn from_bytes(bytes: Bytes) -> Result<Self> {
        let record = Self::without_bytes(&decode_prefix(FORMAT, &bytes)?.0, bytes.len());
        Ok(Self { bytes, ..record })
    }

    fn split(&self) -> Result<(Metadata<'_>, &[u8])> {
        decode_prefix(FORMAT, &self.bytes)
    }

    /// Decodes the message's content, without its delivery options. Fails for an erased record.
    pub fn decode(&self) -> Result<Message> {
        let (metadata, body) = self.split()?;
        let text = || str::from_utf8(body).ok().map(str::to_owned);
        let body = match metadata.body_kind {
            BodyKind::Text => text().map(Body::Text),
            BodyKind::Json => {
                text().and_then(|json| RawValue::from_string(json).ok()).map(Body::Json)
            }
            BodyKind::Binary => Some(Body::Binary(self.bytes.slice_ref(body))),
            BodyKind::Erased => None,
        };
        let mut message = Message::new(body.ok_or(Error::Damaged(FORMAT))?);
        message.key = metadata.key.map(str::to_owned);
        message.tag = metadata.tag.map(str::to_owned);
        message.lookup_keys = metadata.lookup_keys.into_iter().map(str::to_owned).collect();
        let headers = metadata.headers.iter().map(|&(name, value)| (name.into(), value.into()));
        message.headers.extend(headers);
        Ok(message)
    }

    /// Who published the message, and what admins have done to it since.
    pub fn history(&self) -> Result<(Origin, Vec<Amendment>)> {
        let (metadata, _) = self.split()?;
        let name = |text: Option<&str>| text.and_then(|text| text.parse().ok());
        let amendments = metadata.history.map(|history| history.amendments).unwrap_or_default();
        Ok((Origin::new(name(metadata.token), name(metadata.client)), amendments))
    }

    /// Whether an admin has edited the message. If so, a group may have a copy that differs.
    pub fn is_edited(&self) -> Result<bool> {
        Ok(self.history()?.1.iter().any(|amendment| amendment.action == Action::Edit))
    }

    /// Whether both records have the same body and headers.
    pub fn has_content_of(&self, other: &Self) -> Result<bool> {
        let ((own, own_body), (other, other_body)) = (self.split()?, other.split()?);
        Ok((own.body_kind, own.headers, own_body) == (other.body_kind, other.headers, other_body))
    }

    /// A copy of the record that names `token` as its sender.
    pub fn sent_with(&self, token: &str) -> Result<Self> {
        let (metadata, body) = self.split()?;
        Self::from_parts(&Metadata { token: Some(token), ..metadata }, body)
    }

    /// A copy of the record with `rewrite` applied, and with `new` added to its history.
    pub fn amended(&self, new: &[Amendment], rewrite: Rewrite) -> Result<Self> {
        let (mut metadata, mut body) = self.split()?;
        let mut amendments = metadata.history.take().map(|it| it.amendments).unwrap_or_default();
        amendments.extend_from_slice(new);
        while amendments.len() > MAX_AMENDMENTS {
            // The last edit stays, because it is the sign that copies may differ from the log.
            let last_edit = amendments.iter().rposition(|it| it.action == Action::Edit);
            amendments.remove(usize::from(last_edit == Some(0)));
        }
        if let Some(headers) = rewrite.headers {
            metadata.headers = headers.iter().map(|(name, value)| (&**name, &**value)).collect();
        }
        if let Some(new) = rewrite.body {
            (metadata.body_kind, body) = (BodyKind::of(new), new.as_bytes());
        }
        if let Some(time) = rewrite.due_at {
            let options = metadata.options.get_or_insert_default();
            (options.delay, options.deliver_at) = (None, Some(time));
        }
        if let Some(max_attempts) = rewrite.max_attempts {
            metadata.options.get_or_insert_default().max_attempts = Some(max_attempts);
        }
        if rewrite.erase {
            (metadata, body) = (
                Metadata { token: metadata.token, client: metadata.client, ..Metadata::default() },
                &[],
            );
        }
        metadata.history = Some(History { original_size: self.size, amendments });
        Self::from_parts(&metadata, body)
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The size that the record adds to byte totals. No amendment changes this size.
    pub fn size(&self) -> i64 {
        self.size.into()
    }

    /// Whether the message has a key, a tag or look-up keys.
    pub fn is_labelled(&self) -> bool {
        self.is_labelled
    }

    pub fn is_erased(&self) -> bool {
        self.is_erased
    }

    /// A log entry with only the size and the key. [`StoredMessage::entry`] adds the delivery
    /// limits.
    pub fn entry(&self) -> LogEntry {
        LogEntry {
            size: self.size,
            key: self.key,
            filtered_out: self.is_erased,
            ..LogEntry::default()
        }
    }

    pub fn labels(&self) -> Result<Labels<'_>> {
        let (Metadata { key, tag, lookup_keys, headers, .. }, _) = self.split()?;
        Ok(Labels { key, tag, lookup_keys, headers })
    }
}

/// The parts of a message that filters and searches look at.
pub struct Labels<'a> {
    pub key: Option<&'a str>,
    pub tag: Option<&'a str>,
    pub lookup_keys: Vec<&'a str>,
    /// Sorted by name.
    pub headers: Vec<(&'a str, &'a str)>,
}

/// A record with what the broker added when it was published.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredMessage {
    pub id: MessageId,
    pub published_at: Millis,
    pub record: Record,
}

impl StoredMessage {
    /// Whether the message has a `deliverAt` that is later than its publish time. Otherwise its due
    /// time is counted from its publish time.
    pub fn waits_for_fixed_time(&self) -> Result<bool> {
        let deliver_at = self.record.split()?.0.options.and_then(|options| options.deliver_at);
        Ok(deliver_at.is_some_and(|time| time > self.published_at))
    }

    fn options(&self) -> Result<DeliveryOptions> {
        if !self.record.has_options {
            return Ok(DeliveryOptions::default());
        }
        Ok(self.record.split()?.0.options.unwrap_or_default())
    }

    /// When the message's delay ends, or its publish time if it has no delay.
    pub fn due_at(&self) -> Result<Millis> {
        Ok(self.options()?.due_at(self.published_at))
    }

    /// What the engine needs to know to deliver the message, in a topic whose TTL is `topic_ttl`.
    pub fn entry(&self, topic_ttl: Option<Span>) -> Result<LogEntry> {
        let options @ DeliveryOptions { ttl, max_attempts, timeout, .. } = self.options()?;
        let [ttl, timeout] = [ttl, timeout].map(|it| it.map(Span::from_millis));
        let expires_at =
            ttl.or(topic_ttl).map(|ttl| options.due_at(self.published_at).saturating_add(ttl));
        Ok(LogEntry {
            limits: DeliveryLimits { expires_at, max_attempts, timeout },
            ..self.record.entry()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_is_fixed() {
        let record =
            Record::encode(&Message::new("hi").key("k").header("a", "b"), &Origin::default())
                .unwrap();
        assert_eq!(&record.bytes[..], b"\x01\x01\x01k\x00\x01\x01a\x01b\x00\x00\x00\x00\x00\x00hi");
    }

    #[test]
    fn a_damaged_time_does_not_wrap_around_and_expire_its_message() {
        let message = Message::new("hi").delay(Span::from_secs(1)).ttl(Span::from_secs(1));
        let record = Record::encode(&message, &Origin::default()).unwrap();
        let stored = StoredMessage { id: MessageId(1), published_at: Millis::NEVER, record };
        assert_eq!(stored.entry(None).unwrap().limits.expires_at, Some(Millis::NEVER));
    }

    #[test]
    fn many_later_amendments_do_not_hide_an_edit() {
        let amendment =
            |action| Amendment { at: Millis(1), token: None, client: None, action, group: None };
        let mut all = vec![amendment(Action::Edit)];
        all.resize(2 * MAX_AMENDMENTS, amendment(Action::Retry));
        let record = Record::encode(&"hi".into(), &Origin::default()).unwrap();
        let amended = record.amended(&all, Rewrite::default()).unwrap();
        assert!(amended.is_edited().unwrap() && !record.is_edited().unwrap());
        assert_eq!(amended.history().unwrap().1.len(), MAX_AMENDMENTS);
    }

    #[test]
    fn every_form_of_body_round_trips() {
        let json = Message::json(&[1, 2]).unwrap();
        for message in [Message::new("a\0😀").key(""), json.tag("t"), Message::new(vec![0xff, 0])]
        {
            let record = Record::encode(&message, &Origin::default()).unwrap();
            assert_eq!(Record::from_bytes(record.bytes.clone()).unwrap(), record);
            assert_eq!(record.decode().unwrap(), message);
        }
    }
}

//! One message as it is stored.

use bytes::Bytes;
use rowmq_api::{Action, Body, Message, MessageId, Name, Origin, Span};
use rowmq_engine::{KeyHash, LogEntry, Millis, Terms};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{
    Error, Result,
    encoding::{pack_with_room, unpack_start},
};

const WHAT: &str = "message";
/// A message remembers this many of its latest amendments.
const AMENDMENTS: usize = 32;

/// All that a producer gave a message, encoded: a head, and then the body as it came.
///
/// It is made before a message joins a commit and read after it has left one, so commits only copy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    bytes: Bytes,
    key: Option<KeyHash>,
    /// Its length when it was published.
    size: u32,
    has_wishes: bool,
    is_labelled: bool,
    is_erased: bool,
}

/// The ordinary message pays one byte for each part that it does not use.
#[derive(Default, Serialize, Deserialize)]
struct Head<'a> {
    key: Option<&'a str>,
    tag: Option<&'a str>,
    headers: Vec<(&'a str, &'a str)>,
    form: Form,
    wishes: Option<Wishes>,
    lookup_keys: Vec<&'a str>,
    token: Option<&'a str>,
    client: Option<&'a str>,
    history: Option<History>,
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

#[derive(Default, PartialEq, Serialize, Deserialize)]
enum Form {
    Text,
    Json,
    Binary,
    /// The message was deleted, and only keeps its place.
    #[default]
    Erased,
}

impl Form {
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
    /// The sums of bytes in partitions and cursors go on counting this.
    first_size: u32,
    amendments: Vec<Amendment>,
}

/// Something that an admin did to a message. It is kept in the message, and goes with it.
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
    pub due_at: Option<Millis>,
    pub max_attempts: Option<u32>,
}

impl Record {
    pub fn encode(message: &Message, origin: &Origin) -> Result<Self> {
        let wishes = Wishes {
            delay: message.delay.map(Span::millis),
            deliver_at: message.deliver_at.map(|time| time.as_millisecond()),
            ttl: message.ttl.map(Span::millis),
            max_attempts: message.max_attempts,
            timeout: message.timeout.map(Span::millis),
        };
        let head = Head {
            key: message.key.as_deref(),
            tag: message.tag.as_deref(),
            headers: message.headers.iter().map(|(name, value)| (&**name, &**value)).collect(),
            form: Form::of(&message.body),
            wishes: Some(wishes).filter(|wishes| *wishes != Wishes::default()),
            lookup_keys: message.lookup_keys.iter().map(String::as_str).collect(),
            token: origin.token.as_deref(),
            client: origin.client.as_deref(),
            history: None,
        };
        Self::pack(&head, message.body.as_bytes())
    }

    fn pack(head: &Head, body: &[u8]) -> Result<Self> {
        let mut bytes = pack_with_room(WHAT, head, body.len())?;
        bytes.extend_from_slice(body);
        // A long head has doubled the buffer, which the cache of segments would not count.
        if bytes.capacity() > bytes.len() + 64 {
            bytes.shrink_to_fit();
        }
        let length = bytes.len();
        Ok(Self { bytes: bytes.into(), ..Self::summary(head, length) })
    }

    /// All but the bytes, of which there are `length`.
    fn summary(head: &Head, length: usize) -> Self {
        Self {
            bytes: Bytes::new(),
            key: head.key.map(KeyHash::of),
            size: head.history.as_ref().map_or(length as u32, |history| history.first_size),
            has_wishes: head.wishes.is_some(),
            is_labelled: head.key.or(head.tag).is_some() || !head.lookup_keys.is_empty(),
            is_erased: head.form == Form::Erased,
        }
    }

    pub(crate) fn from_bytes(bytes: Bytes) -> Result<Self> {
        let summary = Self::summary(&unpack_start(WHAT, &bytes)?.0, bytes.len());
        Ok(Self { bytes, ..summary })
    }

    fn unpack(&self) -> Result<(Head<'_>, &[u8])> {
        unpack_start(WHAT, &self.bytes)
    }

    /// Its content, without its wishes. An erased record has none.
    pub fn decode(&self) -> Result<Message> {
        let (head, body) = self.unpack()?;
        let text = || str::from_utf8(body).ok().map(str::to_owned);
        let body = match head.form {
            Form::Text => text().map(Body::Text),
            Form::Json => text().and_then(|json| RawValue::from_string(json).ok()).map(Body::Json),
            Form::Binary => Some(Body::Binary(self.bytes.slice_ref(body))),
            Form::Erased => None,
        };
        let mut message = Message::new(body.ok_or(Error::Damaged(WHAT))?);
        message.key = head.key.map(str::to_owned);
        message.tag = head.tag.map(str::to_owned);
        message.lookup_keys = head.lookup_keys.into_iter().map(str::to_owned).collect();
        let headers = head.headers.iter().map(|&(name, value)| (name.into(), value.into()));
        message.headers.extend(headers);
        Ok(message)
    }

    /// Who published it, and what admins have done to it since.
    pub fn history(&self) -> Result<(Origin, Vec<Amendment>)> {
        let (head, _) = self.unpack()?;
        let name = |text: Option<&str>| text.and_then(|text| text.parse().ok());
        let amendments = head.history.map(|history| history.amendments).unwrap_or_default();
        Ok((Origin::new(name(head.token), name(head.client)), amendments))
    }

    pub fn amended(&self, new: &[Amendment], rewrite: Rewrite) -> Result<Self> {
        let (mut head, mut body) = self.unpack()?;
        let mut amendments = head.history.take().map(|it| it.amendments).unwrap_or_default();
        amendments.extend_from_slice(new);
        amendments.drain(..amendments.len().saturating_sub(AMENDMENTS));
        if let Some(new) = rewrite.body {
            (head.form, body) = (Form::of(new), new.as_bytes());
        }
        if let Some(time) = rewrite.due_at {
            let wishes = head.wishes.get_or_insert_default();
            (wishes.delay, wishes.deliver_at) = (None, Some(time));
        }
        if let Some(most) = rewrite.max_attempts {
            head.wishes.get_or_insert_default().max_attempts = Some(most);
        }
        if rewrite.erase {
            (head, body) =
                (Head { token: head.token, client: head.client, ..Head::default() }, &[]);
        }
        head.history = Some(History { first_size: self.size, amendments });
        Self::pack(&head, body)
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The bytes that it counts for. No amendment changes them.
    pub fn size(&self) -> i64 {
        self.size.into()
    }

    /// Whether it has a key, a tag or look-up keys.
    pub fn is_labelled(&self) -> bool {
        self.is_labelled
    }

    pub fn is_erased(&self) -> bool {
        self.is_erased
    }

    /// Its size and its key. [`Stored::entry`] has the rest.
    pub fn entry(&self) -> LogEntry {
        LogEntry { size: self.size, key: self.key, unwanted: self.is_erased, ..LogEntry::default() }
    }

    pub fn labels(&self) -> Result<Labels<'_>> {
        let (Head { key, tag, lookup_keys, headers, .. }, _) = self.unpack()?;
        Ok(Labels { key, tag, lookup_keys, headers })
    }
}

/// What filters and searches go by.
pub struct Labels<'a> {
    pub key: Option<&'a str>,
    pub tag: Option<&'a str>,
    pub lookup_keys: Vec<&'a str>,
    /// Sorted by name.
    pub headers: Vec<(&'a str, &'a str)>,
}

/// A record with what the broker added when it was published.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub id: MessageId,
    pub published_at: Millis,
    pub record: Record,
}

impl Stored {
    /// Whether a `deliverAt` held it back. Otherwise it falls due by the time of its publishing.
    pub fn waits_for_fixed_time(&self) -> Result<bool> {
        let deliver_at = self.record.unpack()?.0.wishes.and_then(|wishes| wishes.deliver_at);
        Ok(deliver_at.is_some_and(|time| time > self.published_at))
    }

    /// What delivery needs to know of it, in a topic whose messages live for `topic_ttl`.
    pub fn entry(&self, topic_ttl: Option<Span>) -> Result<LogEntry> {
        let mut wishes = Wishes::default();
        if self.record.has_wishes {
            wishes = self.record.unpack()?.0.wishes.unwrap_or_default();
        }
        let Wishes { delay, deliver_at, ttl, max_attempts, timeout } = wishes;
        let delayed_to = self.published_at.saturating_add(delay.unwrap_or_default());
        let due_at = deliver_at.unwrap_or_default().max(delayed_to);
        let expires_at = ttl.or(topic_ttl.map(Span::millis)).map(|ttl| due_at.saturating_add(ttl));
        Ok(LogEntry { terms: Terms { expires_at, max_attempts, timeout }, ..self.record.entry() })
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
        let stored = Stored { id: MessageId(1), published_at: Millis::MAX, record };
        assert_eq!(stored.entry(None).unwrap().terms.expires_at, Some(Millis::MAX));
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

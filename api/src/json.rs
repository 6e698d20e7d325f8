//! A fast JSON writer for the types that carry bodies. Its output equals serde's. serde checks each
//! byte of a string in turn, which takes longer than a broker needs to deliver the message.

use std::ops::Range;

use base64::{Engine, prelude::BASE64_STANDARD};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::Result;

use crate::{Body, Delivery, Headers, Message, Publish, Received};

/// The usual size of a message's JSON without its body.
const MESSAGE_OVERHEAD: usize = 192;

/// A faster way to get the output of `serde_json::to_vec`.
pub trait ToJson {
    fn to_json(&self) -> Result<Vec<u8>>;
}

impl ToJson for Message {
    fn to_json(&self) -> Result<Vec<u8>> {
        let mut json = Writer::for_bodies([&self.body]);
        json.message(self)?;
        Ok(json.bytes)
    }
}

impl ToJson for Publish {
    fn to_json(&self) -> Result<Vec<u8>> {
        let mut json = Writer::for_bodies(self.messages.iter().map(|message| &message.body));
        json.messages(&self.messages, Writer::message)?;
        json.raw("}");
        Ok(json.bytes)
    }
}

impl ToJson for Received {
    fn to_json(&self) -> Result<Vec<u8>> {
        let Self { messages, stale, lease } = self;
        let mut json = Writer::for_bodies(messages.iter().map(|delivery| &delivery.body));
        json.messages(messages, Writer::delivery)?;
        json.field("stale", Some(stale))?;
        json.field("lease", lease.as_ref())?;
        json.raw("}");
        Ok(json.bytes)
    }
}

struct Writer {
    bytes: Vec<u8>,
    /// The last timestamp that was written, and its place in `bytes`. Most messages of a batch have
    /// the same timestamp.
    last_time: Option<(Timestamp, Range<usize>)>,
}

impl Writer {
    fn for_bodies<'a>(bodies: impl IntoIterator<Item = &'a Body>) -> Self {
        let size = bodies.into_iter().map(|body| body.as_bytes().len() + MESSAGE_OVERHEAD).sum();
        Self { bytes: Vec::with_capacity(size), last_time: None }
    }

    /// Opens an object and writes its `messages` field. The caller closes the object.
    fn messages<T>(&mut self, all: &[T], write: fn(&mut Self, &T) -> Result<()>) -> Result<()> {
        self.raw(r#"{"messages":["#);
        for (index, message) in all.iter().enumerate() {
            self.raw(if index == 0 { "" } else { "," });
            write(self, message)?;
        }
        self.raw("]");
        Ok(())
    }

    fn metadata(
        &mut self,
        [key, tag]: [&Option<String>; 2],
        lookup_keys: &[String],
        headers: &Headers,
    ) -> Result<()> {
        self.field("key", key.as_ref())?;
        self.field("tag", tag.as_ref())?;
        self.field("lookupKeys", Some(&lookup_keys).filter(|keys| !keys.is_empty()))?;
        self.field("headers", Some(headers).filter(|headers| !headers.is_empty()))
    }

    fn message(&mut self, message: &Message) -> Result<()> {
        let Message {
            body,
            key,
            tag,
            lookup_keys,
            headers,
            delay,
            deliver_at,
            dedup_id,
            ttl,
            max_attempts,
            timeout,
        } = message;
        self.raw("{");
        self.body(body)?;
        self.metadata([key, tag], lookup_keys, headers)?;
        self.field("delay", delay.as_ref())?;
        self.field("deliverAt", deliver_at.as_ref())?;
        self.field("dedupId", dedup_id.as_ref())?;
        self.field("ttl", ttl.as_ref())?;
        self.field("maxAttempts", max_attempts.as_ref())?;
        self.field("timeout", timeout.as_ref())?;
        self.raw("}");
        Ok(())
    }

    fn delivery(&mut self, delivery: &Delivery) -> Result<()> {
        let Delivery {
            id,
            topic,
            body,
            key,
            tag,
            lookup_keys,
            headers,
            attempt,
            published_at,
            receipt,
            order_key,
            timeout,
        } = delivery;
        self.raw(r#"{"id":""#);
        self.value(&id.0)?;
        self.raw(r#"","topic":"#);
        self.text(topic)?;
        self.raw(",");
        self.body(body)?;
        self.metadata([key, tag], lookup_keys, headers)?;
        self.field("attempt", Some(attempt))?;
        self.raw(r#","publishedAt":"#);
        self.time(*published_at)?;
        self.raw(r#","receipt":"#);
        self.text(&receipt.0)?;
        self.field("orderKey", order_key.as_ref())?;
        self.field("timeout", timeout.as_ref())?;
        self.raw("}");
        Ok(())
    }

    fn body(&mut self, body: &Body) -> Result<()> {
        match body {
            Body::Text(text) => self.raw(r#""body":"#).text(text),
            Body::Json(json) => self.raw(r#""body":"#).value(json),
            Body::Binary(bytes) => {
                self.raw(r#""bodyBase64":"#).text(&BASE64_STANDARD.encode(bytes))
            }
        }
    }

    /// Writes a field with a comma before it, so it cannot be an object's first field.
    #[inline]
    fn field(&mut self, name: &str, value: Option<&impl Serialize>) -> Result<()> {
        value.map_or(Ok(()), |value| self.raw(",\"").raw(name).raw("\":").value(value))
    }

    fn text(&mut self, text: &str) -> Result<()> {
        // The loop has no early exit, so that the compiler can vectorise it.
        let is_special = |byte| (byte < b' ') | (byte == b'"') | (byte == b'\\');
        if text.bytes().fold(false, |found, byte| found | is_special(byte)) {
            return self.value(text);
        }
        self.raw("\"").raw(text).raw("\"");
        Ok(())
    }

    fn time(&mut self, time: Timestamp) -> Result<()> {
        if let Some((_, written)) = self.last_time.as_ref().filter(|(last, _)| *last == time) {
            self.bytes.extend_from_within(written.clone());
            return Ok(());
        }
        let start = self.bytes.len();
        self.value(&time)?;
        self.last_time = Some((time, start..self.bytes.len()));
        Ok(())
    }

    fn value(&mut self, value: &(impl Serialize + ?Sized)) -> Result<()> {
        serde_json::to_writer(&mut self.bytes, value)
    }

    #[inline]
    fn raw(&mut self, json: &str) -> &mut Self {
        self.bytes.extend_from_slice(json.as_bytes());
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{MessageId, Receipt, Span};

    fn assert_same(value: &(impl ToJson + Serialize)) {
        let written = String::from_utf8(value.to_json().unwrap()).unwrap();
        assert_eq!(written, serde_json::to_string(value).unwrap());
    }

    fn messages() -> Vec<Message> {
        let second = Span::from_secs(1);
        let full = Message::new("").key("\"").tag("t").lookup_key("l").header("h", "\n");
        let full = full.delay(second).deliver_at(Timestamp::UNIX_EPOCH).dedup_id("d");
        let full = full.ttl(second).max_attempts(0).timeout(second);
        let texts = ('\0'..='ÿ').map(|odd| Message::new(format!("{:40}{odd}😀", "")));
        texts.chain([full, Message::json(&[1]).unwrap(), Message::new(vec![0xff])]).collect()
    }

    #[test]
    fn a_publish_is_written_as_serde_writes_it() {
        messages().iter().for_each(assert_same);
        assert_same(&Publish::new(messages()));
        assert_same(&Publish::new(Vec::new()));
    }

    #[test]
    fn deliveries_are_written_as_serde_writes_them() {
        let deliver = |(number, message): (i64, Message)| {
            let (time, receipt) = (Timestamp::from_millisecond(number / 3), Receipt("r".into()));
            let (id, topic) = (MessageId(number), "orders".parse().unwrap());
            let mut delivery = Delivery::new(id, topic, message, time.unwrap(), receipt);
            if number % 2 == 0 {
                (delivery.order_key, delivery.timeout) = (Some("k".into()), Some(Span::ZERO));
            }
            delivery
        };
        let (messages, stale) = ((1..).zip(messages()).map(deliver), vec![Receipt("\\".into())]);
        assert_same(&Received { messages: messages.collect(), stale, lease: Some(Span::ZERO) });
        assert_same(&Received::default());
    }
}

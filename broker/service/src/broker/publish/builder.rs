//! Turns the messages of a request into the content of a publish job.

use rowmq_api::{Addressed, Body, Code, Invalid, Message, Name, Origin, Problem, Span};
use rowmq_commit::{
    Destination, Idempotency, LargestBody, OutgoingMessage, Publication, PublishKind, Result,
    Timing,
};
use rowmq_engine::ceil_millis;
use rowmq_store::{Record, TokenHash};
use sha2::{Digest, Sha256};
use xxhash_rust::xxh3::Xxh3Default;

use crate::broker::Broker;

/// Builds a [`Publication`]. Encoding and hashing happen here, in the request's own task, so that
/// they do not slow down the shared commit batch.
pub struct PublicationBuilder<'a> {
    broker: &'a Broker,
    origin: &'a Origin,
    topics: Vec<Destination>,
    /// The request's message for each entry of `messages`.
    sources: Vec<&'a Message>,
    messages: Vec<OutgoingMessage>,
}

impl<'a> PublicationBuilder<'a> {
    pub fn new(broker: &'a Broker, origin: &'a Origin) -> Self {
        let (topics, sources, messages) = Default::default();
        Self { broker, origin, topics, sources, messages }
    }

    /// Starts with the messages in the request's `field`, each of which names its topic.
    pub fn addressed(
        broker: &'a Broker,
        origin: &'a Origin,
        field: &str,
        messages: &'a [Addressed],
    ) -> Result<Self> {
        let mut builder = Self::new(broker, origin);
        for (index, Addressed { topic, message, .. }) in messages.iter().enumerate() {
            builder.push(topic, message, |fault| fault.within(format_args!("{field}[{index}]")))?;
        }
        Ok(builder)
    }

    /// Adds a message. After an error the builder is unchanged. `locate` adds the message's path in
    /// the request to an error.
    pub fn push(
        &mut self,
        topic: &Name,
        message: &'a Message,
        locate: impl Fn(Invalid) -> Invalid,
    ) -> Result<()> {
        let field = if matches!(message.body, Body::Binary(_)) { "bodyBase64" } else { "body" };
        let (record, max) =
            (Record::encode(message, self.origin)?, self.broker.storage.store.max_record_bytes());
        if record.bytes().len() > max {
            let reason = format!(
                "makes a message of over {max} bytes; raise the database's max_allowed_packet"
            );
            return Err(
                Problem::of_field(Code::TooLarge, locate(Invalid::new(field, reason))).into()
            );
        }
        let topic = self.topics.iter().position(|it| it.name == *topic).unwrap_or_else(|| {
            self.topics.push(Destination { name: topic.clone(), largest_body: Default::default() });
            self.topics.len() - 1
        });
        let (size, largest) = (message.body.as_bytes().len(), &mut self.topics[topic].largest_body);
        if size > largest.size {
            *largest = LargestBody { size, field: locate(Invalid::new(field, "")).field };
        }
        let dedup = message.dedup_id.as_ref().map(|id| Sha256::digest(id).into());
        self.messages.push(OutgoingMessage {
            topic,
            record,
            timing: timing(message),
            dedup,
            dedup_window: None,
        });
        self.sources.push(message);
        Ok(())
    }

    pub fn reserve(&mut self, count: usize) {
        self.messages.reserve_exact(count);
    }

    /// Overrides the topic's `dedupWindow` for the messages that have been added.
    pub fn set_dedup_window(&mut self, window: Span) {
        self.messages.iter_mut().for_each(|message| message.dedup_window = Some(window));
    }

    /// The hashes of the messages' dedup ids, in order.
    pub fn dedup_digests(&self) -> impl Iterator<Item = [u8; 32]> {
        self.messages.iter().filter_map(|message| message.dedup)
    }

    /// Hashes the messages and `extra`, to tell a retry from another request with the same
    /// idempotency key. The hash does not depend on the layout of the request's JSON. It also
    /// leaves out the sender's name and the trace context, which may differ between attempts.
    pub fn fingerprint(&self, extra: &[u8]) -> i64 {
        let mut hasher = Xxh3Default::new();
        let mut add = |part: Option<&[u8]>| {
            hasher.update(&part.map_or(u32::MAX, |part| part.len() as u32).to_be_bytes());
            hasher.update(part.unwrap_or_default());
        };
        add(Some(extra));
        for (message, OutgoingMessage { topic, timing, .. }) in
            self.sources.iter().zip(&self.messages)
        {
            let form = match message.body {
                Body::Text(_) => 0,
                Body::Json(_) => 1,
                Body::Binary(_) => 2,
            };
            let (delay, deliver_at) = timing.columns();
            let [ttl, timeout] =
                [message.ttl, message.timeout].map(|it| it.map_or(-1, Span::millis));
            let attempts = message.max_attempts.map_or(-1, i64::from);
            let numbers =
                [*topic as i64, form, delay.millis(), deliver_at.0, ttl, timeout, attempts];
            add(Some(numbers.map(i64::to_be_bytes).as_flattened()));
            add(Some(message.body.as_bytes()));
            for text in [&message.key, &message.tag, &message.dedup_id] {
                add(text.as_ref().map(String::as_bytes));
            }
            message.lookup_keys.iter().for_each(|key| add(Some(key.as_bytes())));
            add(None);
            for (name, value) in &message.headers {
                if !matches!(name.as_str(), "traceparent" | "tracestate") {
                    add(Some(name.as_bytes()));
                    add(Some(value.as_bytes()));
                }
            }
            add(None);
        }
        self.topics.iter().for_each(|topic| add(Some(topic.name.as_bytes())));
        hasher.digest().cast_signed()
    }

    /// Returns the publication. Its batch checks the rights of `token`.
    pub fn finish(
        self,
        kind: PublishKind,
        idempotency: Option<Idempotency>,
        token: Option<TokenHash>,
    ) -> Publication {
        let (topics, messages, origin) = (self.topics, self.messages, self.origin.clone());
        Publication { kind, topics, messages, idempotency, origin, token }
    }
}

fn timing(message: &Message) -> Timing {
    match (message.delay, message.deliver_at) {
        (Some(delay), _) => Timing::After(delay),
        (_, Some(time)) => Timing::At(ceil_millis(time)),
        _ => Timing::Now,
    }
}

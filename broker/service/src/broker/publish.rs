//! Publishing, and what all the ways to publish share.

use std::sync::Arc;

use rowmq_api::{
    Addressed, Body, Code, Invalid, Message, MessageId, Name, Origin, Problem, Publish, Published,
    Span, TopicSpec,
};
use rowmq_commit::{
    Destination, Idempotency, Occasion, Outgoing, Publication, Result, Target, Timing, Work,
};
use rowmq_store::{DedupKey, Original, Record, Topic};
use sha2::{Digest, Sha256};
use xxhash_rust::xxh3::Xxh3Default;

use super::Broker;

/// What makes two requests to one path the same one.
pub(crate) struct RequestId<'a> {
    /// The caller's credentials, so that callers cannot collide.
    pub caller: &'a [u8],
    pub key: &'a [u8],
}

impl RequestId<'_> {
    /// The length of the time in a ULID, a version 7 UUID or a key of the Rust client, or near it.
    const KEPT_BYTES: usize = 12;

    /// A hash that starts as the key does. Keys that start with a time then land side by side in
    /// their index, and a commit writes one of its pages rather than one for each request.
    pub(super) fn name(&self, purpose: &str) -> [u8; 32] {
        let mut name = digest(&[purpose.as_bytes(), self.caller, self.key]);
        name.iter_mut().zip(self.key).take(Self::KEPT_BYTES).for_each(|(to, from)| *to = *from);
        name
    }
}

impl Broker {
    pub async fn publish(
        &self,
        topic: &Name,
        publish: Publish,
        origin: &Origin,
        id: Option<RequestId<'_>>,
    ) -> Result<Published> {
        let publication = self.draft_publish(topic, publish, origin, id)?;
        Ok(Published::new(self.submit(Target::Topic(topic.clone()), publication).await?))
    }

    pub(super) fn draft_publish(
        &self,
        topic: &Name,
        publish: Publish,
        origin: &Origin,
        id: Option<RequestId<'_>>,
    ) -> Result<Publication> {
        let mut draft = Draft::new(self, origin);
        draft.messages.reserve_exact(publish.messages.len());
        for (index, message) in publish.messages.iter().enumerate() {
            draft.push(topic, message, |fault| publish.locate(index, fault))?;
        }
        let idempotency = id
            .map(|id| Idempotency { digest: id.name("publish"), content: draft.fingerprint(&[]) });
        Ok(draft.finish(Occasion::Plain, idempotency))
    }

    /// Publishes messages that all have a `dedupId`, and remembers those for `time`.
    pub async fn publish_once(
        &self,
        topic: &Topic,
        messages: &[Message],
        origin: &Origin,
        time: Span,
    ) -> Result<Vec<Original>> {
        let mut draft = Draft::new(self, origin);
        for message in messages {
            draft.push(&topic.name, message, |fault| fault)?;
        }
        draft.messages.iter_mut().for_each(|message| message.dedup_for = Some(time));
        let digests = draft.messages.iter().filter_map(|message| message.dedup);
        let keys: Vec<_> = digests.map(|digest| DedupKey::new(topic.id, &digest)).collect();
        let ids = self
            .submit(Target::Topic(topic.name.clone()), draft.finish(Occasion::Plain, None))
            .await?;
        Ok(keys.into_iter().zip(ids).map(|(key, id)| Original { key, id, expires_at: 0 }).collect())
    }

    /// Commits a publication, and creates its topics first if they are missing and that is allowed.
    pub(super) async fn submit(
        &self,
        target: Target,
        publication: impl Into<Arc<Publication>>,
    ) -> Result<Vec<MessageId>> {
        let publication: Arc<Publication> = publication.into();
        let submit = || self.dispatcher.submit(target.clone(), Work::Publish(publication.clone()));
        let answer = match submit().await {
            Err(problem) if problem.code == Code::NotFound && self.auto_create => {
                self.create_destinations(&target, &publication.topics).await?;
                submit().await?
            }
            answer => answer?,
        };
        Ok(answer.ids)
    }

    /// A request that is going to be refused for its group or its size must not leave a topic behind.
    async fn create_destinations(&self, target: &Target, topics: &[Destination]) -> Result<()> {
        let (snapshot, default) = (self.snapshot().await?, TopicSpec::default());
        if let Target::Group(group) = target {
            snapshot.group(group)?;
        }
        for topic in topics {
            topic.check_size(snapshot.topic(&topic.name).map_or(&default, |topic| &topic.spec))?;
        }
        for topic in topics {
            if snapshot.topic(&topic.name).is_err() {
                self.create_topic(&topic.name, default.clone()).await?;
            }
        }
        Ok(())
    }
}

/// A publication in the making. It does all that can be done outside the shared commit.
pub(super) struct Draft<'a> {
    broker: &'a Broker,
    origin: &'a Origin,
    topics: Vec<Destination>,
    sources: Vec<&'a Message>,
    messages: Vec<Outgoing>,
}

impl<'a> Draft<'a> {
    pub fn new(broker: &'a Broker, origin: &'a Origin) -> Self {
        let (topics, sources, messages) = Default::default();
        Self { broker, origin, topics, sources, messages }
    }

    /// Of the messages in the request's `field`.
    pub fn addressed(
        broker: &'a Broker,
        origin: &'a Origin,
        field: &str,
        messages: &'a [Addressed],
    ) -> Result<Self> {
        let mut draft = Self::new(broker, origin);
        for (index, Addressed { topic, message, .. }) in messages.iter().enumerate() {
            draft.push(topic, message, |fault| fault.within(format_args!("{field}[{index}]")))?;
        }
        Ok(draft)
    }

    /// `locate` gives a fault of the message its path in the request. A refusal changes nothing.
    pub fn push(
        &mut self,
        topic: &Name,
        message: &'a Message,
        locate: impl Fn(Invalid) -> Invalid,
    ) -> Result<()> {
        let field = if matches!(message.body, Body::Binary(_)) { "bodyBase64" } else { "body" };
        let (record, most) =
            (Record::encode(message, self.origin)?, self.broker.storage.store.max_record_bytes());
        if record.bytes().len() > most {
            let reason = format!(
                "makes a message of over {most} bytes; raise the database's max_allowed_packet"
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
        if size > largest.0 {
            *largest = (size, locate(Invalid::new(field, "")).field);
        }
        let dedup = message.dedup_id.as_ref().map(|id| Sha256::digest(id).into());
        self.messages.push(Outgoing {
            topic,
            record,
            timing: timing(message),
            dedup,
            dedup_for: None,
        });
        self.sources.push(message);
        Ok(())
    }

    /// Hashes the messages and `more`, so that the layout of the request's JSON does not matter. Nor
    /// do the sender's name and the trace context, which may differ from one attempt to the next.
    pub fn fingerprint(&self, more: &[u8]) -> i64 {
        let mut hasher = Xxh3Default::new();
        let mut add = |part: Option<&[u8]>| {
            hasher.update(&part.map_or(u32::MAX, |part| part.len() as u32).to_be_bytes());
            hasher.update(part.unwrap_or_default());
        };
        add(Some(more));
        for (message, Outgoing { topic, timing, .. }) in self.sources.iter().zip(&self.messages) {
            let form = match message.body {
                Body::Text(_) => 0,
                Body::Json(_) => 1,
                Body::Binary(_) => 2,
            };
            let (delay, deliver_at) = timing.columns();
            let [ttl, timeout] =
                [message.ttl, message.timeout].map(|it| it.map_or(-1, Span::millis));
            let attempts = message.max_attempts.map_or(-1, i64::from);
            let numbers = [*topic as i64, form, delay, deliver_at, ttl, timeout, attempts];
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

    pub fn finish(self, occasion: Occasion, idempotency: Option<Idempotency>) -> Publication {
        self.broker.producers.note(self.topics.iter().map(|topic| &topic.name), self.origin);
        let (topics, messages, token) = (self.topics, self.messages, self.origin.token.clone());
        Publication { occasion, topics, messages, idempotency, token }
    }
}

fn timing(message: &Message) -> Timing {
    match (message.delay, message.deliver_at) {
        (Some(delay), _) => Timing::After(delay),
        (_, Some(time)) => Timing::At(rounded_up(time)),
        _ => Timing::Now,
    }
}

/// The first whole millisecond that is not before `time`.
pub(super) fn rounded_up(time: jiff::Timestamp) -> i64 {
    time.as_millisecond() + i64::from(time.subsec_nanosecond() % 1_000_000 > 0)
}

/// Names a request by its `parts`.
pub(super) fn digest(parts: &[&[u8]]) -> [u8; 32] {
    let add = |hasher: Sha256, part: &&[u8]| {
        hasher.chain_update((part.len() as u64).to_be_bytes()).chain_update(part)
    };
    parts.iter().fold(Sha256::new(), add).finalize().into()
}

/// The id that a page of a list starts after.
pub(super) fn page_start(cursor: Option<&str>) -> Result<i64, Invalid> {
    let refuse = |_| Invalid::new("cursor", "is not from this list; send a page's next as it came");
    cursor.map_or(Ok(0), |cursor| cursor.parse().map_err(refuse))
}

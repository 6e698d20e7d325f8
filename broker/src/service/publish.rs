use std::sync::Arc;

use rowmq_api::{
    Body, Code, Invalid, Message, Name, Origin, Problem, Publish, Published, TopicSpec,
};
use rowmq_store::Record;
use sha2::{Digest, Sha256};
use xxhash_rust::xxh3::Xxh3Default;

use super::Broker;
use crate::{
    commit::{Idempotency, Outgoing, Publication, Target, Timing, Work, check_size},
    failure::Result,
};

/// What makes two publishes to a topic the same one.
pub(crate) struct RequestId<'a> {
    /// The caller's credentials, so that callers cannot collide.
    pub caller: &'a [u8],
    pub key: &'a [u8],
}

impl Broker {
    pub async fn publish(
        &self,
        topic: &Name,
        publish: Publish,
        origin: &Origin,
        id: Option<RequestId<'_>>,
    ) -> Result<Published> {
        let publication = Arc::new(self.prepare(publish, origin, id)?);
        let work = Work::Publish(publication.clone());
        let submit = || self.dispatcher.submit(Target::Topic(topic.clone()), work.clone());
        let answer = match submit().await {
            Err(problem) if problem.code == Code::NotFound && self.auto_create => {
                // A publish that is going to be refused must not leave a topic behind.
                let spec = TopicSpec::default();
                check_size(&spec, &publication)?;
                self.create_topic(topic, spec).await?;
                submit().await?
            }
            answer => answer?,
        };
        Ok(Published::new(answer.ids))
    }

    /// Does all that can be done outside the shared commit.
    fn prepare(
        &self,
        publish: Publish,
        origin: &Origin,
        id: Option<RequestId>,
    ) -> Result<Publication> {
        let body_fault = |index: usize, reason: String| {
            let binary = matches!(publish.messages[index].body, Body::Binary(_));
            publish.locate(index, Invalid::new(if binary { "bodyBase64" } else { "body" }, reason))
        };
        let most = self.storage.store.max_record_bytes();
        let (mut messages, mut largest) = (Vec::with_capacity(publish.messages.len()), (0, 0));
        for (index, message) in publish.messages.iter().enumerate() {
            let record = Record::encode(message, origin)?;
            if record.bytes().len() > most {
                let reason = format!(
                    "makes a message of over {most} bytes; raise the database's max_allowed_packet"
                );
                return Err(Problem::of_field(Code::TooLarge, body_fault(index, reason)).into());
            }
            largest = largest.max((message.body.as_bytes().len(), index));
            let dedup = message.dedup_id.as_ref().map(|id| Sha256::digest(id).into());
            messages.push(Outgoing { record, timing: timing(message), dedup });
        }
        let idempotency =
            id.map(|id| Idempotency { digest: digest(&id), content: content(&messages) });
        let largest_body = (largest.0, body_fault(largest.1, String::new()).field);
        Ok(Publication { messages, largest_body, idempotency })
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

fn digest(id: &RequestId) -> [u8; 32] {
    let length = (id.caller.len() as u64).to_be_bytes();
    Sha256::new()
        .chain_update(length)
        .chain_update(id.caller)
        .chain_update(id.key)
        .finalize()
        .into()
}

/// Hashes the messages as they are stored, so the layout of the request's JSON does not matter.
fn content(messages: &[Outgoing]) -> i64 {
    let mut hasher = Xxh3Default::new();
    for Outgoing { record, timing, dedup } in messages {
        let (kind, time) = match timing {
            Timing::Now => (0, 0),
            Timing::After(delay) => (1, delay.millis()),
            Timing::At(time) => (2, *time),
        };
        hasher.update([kind, time, record.size()].map(i64::to_be_bytes).as_flattened());
        hasher.update(record.bytes());
        hasher.update(dedup.as_slice().as_flattened());
    }
    hasher.digest().cast_signed()
}

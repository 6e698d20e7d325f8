//! Publishes messages. Acks that publish, transactions, the outbox and mirrors also use this
//! module.

mod builder;

use std::sync::Arc;

use rowmq_api::{
    Code, Message, MessageId, Name, Origin, Problem, Publish, Published, Span, TopicSpec,
};
use rowmq_commit::{
    Destination, Idempotency, Publication, PublishKind, Result, Target, Work, access::find_token,
};
use rowmq_engine::Millis;
use rowmq_store::{DedupKey, DedupRecord, Topic};
use sha2::{Digest, Sha256};

pub(super) use self::builder::PublicationBuilder;
use super::{Broker, Caller};

/// Identifies a request, so that a retry of the request is recognised.
pub(crate) struct RequestId<'a> {
    /// The caller's secret, so that the keys of different callers cannot collide.
    pub caller: &'a [u8],
    /// The request's idempotency key.
    pub key: &'a [u8],
}

impl RequestId<'_> {
    /// About the length of the timestamp at the start of a ULID, a version 7 UUID or a key of the
    /// Rust client.
    const PREFIX_BYTES: usize = 12;

    /// A hash of the request's identity, whose first bytes are copied from the key. Keys that start
    /// with a time are then next to each other in the index, so a commit writes one index page
    /// instead of a page for each request.
    pub(super) fn digest(&self, purpose: &str) -> [u8; 32] {
        let mut hash = digest(&[purpose.as_bytes(), self.caller, self.key]);
        hash.iter_mut().zip(self.key).take(Self::PREFIX_BYTES).for_each(|(to, from)| *to = *from);
        hash
    }
}

impl Broker {
    pub async fn publish(
        &self,
        caller: &Caller,
        topic: &Name,
        publish: Publish,
        origin: &Origin,
        id: Option<RequestId<'_>>,
    ) -> Result<Published> {
        let publication = self.build_publication(caller, topic, publish, origin, id)?;
        Ok(Published::new(
            self.submit_publication(Target::Topic(topic.clone()), publication).await?,
        ))
    }

    pub(super) fn build_publication(
        &self,
        caller: &Caller,
        topic: &Name,
        publish: Publish,
        origin: &Origin,
        id: Option<RequestId<'_>>,
    ) -> Result<Publication> {
        let mut builder = PublicationBuilder::new(self, origin);
        builder.reserve(publish.messages.len());
        for (index, message) in publish.messages.iter().enumerate() {
            builder.push(topic, message, |fault| publish.locate(index, fault))?;
        }
        let idempotency = id.map(|id| Idempotency {
            digest: id.digest("publish"),
            content_hash: builder.fingerprint(&[]),
        });
        Ok(builder.finish(PublishKind::Plain, idempotency, caller.token()))
    }

    /// Publishes messages that all have a `dedupId`, and keeps their dedup records for `window`.
    /// Returns the key and the message id of each record. Its `expires_at` is not set.
    pub async fn publish_deduplicated(
        &self,
        topic: &Topic,
        messages: &[Message],
        origin: &Origin,
        window: Span,
    ) -> Result<Vec<DedupRecord>> {
        let mut builder = PublicationBuilder::new(self, origin);
        for message in messages {
            builder.push(&topic.name, message, |fault| fault)?;
        }
        builder.set_dedup_window(window);
        let digests = builder.dedup_digests();
        let keys: Vec<_> = digests.map(|digest| DedupKey::new(topic.id, &digest)).collect();
        let ids = self
            .submit_publication(
                Target::Topic(topic.name.clone()),
                builder.finish(PublishKind::Plain, None, None),
            )
            .await?;
        Ok(keys
            .into_iter()
            .zip(ids)
            .map(|(key, id)| DedupRecord { key, id, expires_at: Millis(0) })
            .collect())
    }

    /// Commits a publication. It creates missing topics if that is allowed, and follows a secret
    /// that has passed to another token since the catalog was cached.
    pub(super) async fn submit_publication(
        &self,
        target: Target,
        publication: impl Into<Arc<Publication>>,
    ) -> Result<Vec<MessageId>> {
        let mut publication: Arc<Publication> = publication.into();
        let submit = |publication: &Arc<Publication>| {
            self.forwarder.submit(target.clone(), Work::Publish(publication.clone()))
        };
        let has_code = |result: &Result<_, Problem>, code| {
            result.as_ref().is_err_and(|problem| problem.code == code)
        };
        let mut result = submit(&publication).await;
        if let Some(hash) = publication.token.filter(|_| has_code(&result, Code::Unauthorized)) {
            let catalog = self.current_catalog().await?;
            publication = publication.sent_with(find_token(&catalog, &hash)?)?.into();
            result = submit(&publication).await;
        }
        if self.auto_create && has_code(&result, Code::NotFound) {
            Box::pin(self.create_destinations(&target, &publication.topics)).await?;
            result = submit(&publication).await;
        }
        let ids = result?.ids;
        self.producers.record(&publication);
        Ok(ids)
    }

    /// Creates the missing topics. The group and the sizes are checked first, so that a request
    /// which will be refused leaves no new topic behind.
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
                self.create_topic(&topic.name).await?;
            }
        }
        Ok(())
    }
}

/// A SHA-256 hash of `parts`. Each part is preceded by its length, so that different lists of parts
/// cannot give the same bytes.
pub(super) fn digest(parts: &[&[u8]]) -> [u8; 32] {
    let add = |hasher: Sha256, part: &&[u8]| {
        hasher.chain_update((part.len() as u64).to_be_bytes()).chain_update(part)
    };
    parts.iter().fold(Sha256::new(), add).finalize().into()
}

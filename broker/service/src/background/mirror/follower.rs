//! The loop that copies one topic: receive from the remote, publish locally, ack at the remote.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use rowmq_api::{Delivery, Mirror, Name, Origin, Receive, Span};
use rowmq_commit::{Result, transact};

use rowmq_store::{DedupRecord, Topic, TopicId};
use tokio_util::sync::CancellationToken;

use super::copy::Endpoints;
use crate::{
    broker::{Broker, random_name},
    remotes::source::{MirrorError, Source, WRONG_SUBSCRIPTIONS},
};

const BATCH_SIZE: u32 = 1000;
const RECEIVE_WAIT: Span = Span::from_secs(20);
const MIN_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// A stored error expires this long after its last report, in case the reporting broker has
/// crashed.
const ERROR_RETENTION: Span = Span::from_secs(90);
const MAX_ERROR_CHARS: usize = 500;
/// How long a copy's dedup record is kept while the remote may deliver the message again. The
/// topic's `dedupWindow` does not apply.
const DEDUP_UNTIL_ACK: Span = Span::from_secs(365 * 86_400);
/// How long the dedup record is kept after the ack. A slow broker may still hold an earlier
/// delivery.
const DEDUP_AFTER_ACK: Span = Span::from_secs(600);

pub(super) struct Follower {
    broker: Arc<Broker>,
    topic_id: TopicId,
    topic: Name,
    mirror: Mirror,
    /// The follower's consumer name at the remote.
    name: Name,
    failing_since: Option<Instant>,
    /// Whether the follower's error is stored in the database.
    has_reported: bool,
}

impl Follower {
    pub fn new(broker: &Arc<Broker>, topic: &Topic, mirror: &Mirror) -> Self {
        Self {
            broker: broker.clone(),
            topic_id: topic.id,
            topic: topic.name.clone(),
            mirror: mirror.clone(),
            name: random_name(),
            failing_since: None,
            has_reported: false,
        }
    }

    pub async fn run(mut self, stop: CancellationToken) {
        let mut backoff = MIN_BACKOFF;
        while !stop.is_cancelled() {
            let followed = self.follow(&stop).await;
            if self.failing_since.is_none() {
                backoff = MIN_BACKOFF;
            }
            if let Err(error) = followed {
                self.report_error(&error).await;
            }
            stop.run_until_cancelled(tokio::time::sleep(backoff)).await;
            backoff = MAX_BACKOFF.min(2 * backoff);
        }
        self.clear_error().await;
        if let Ok(Source { client, group, .. }) =
            self.broker.remotes.source(&self.topic, &self.mirror)
        {
            // Deregistering releases the messages of a cancelled receive. If it fails, their leases
            // expire.
            let _ = client.deregister(&group, &self.name).await;
        }
    }

    /// Checks the remote, then copies until a receive returns nothing. `stop` cancels only the
    /// check and the receive, so a batch that was received is always finished.
    async fn follow(&mut self, stop: &CancellationToken) -> Result<(), MirrorError> {
        let source = self.broker.remotes.source(&self.topic, &self.mirror)?;
        let Some(endpoints) = stop.run_until_cancelled(self.connect(&source)).await else {
            return Ok(());
        };
        let (endpoints, mut receive) = (endpoints?, Receive::default());
        (receive.consumer, receive.max) = (Some(self.name.clone()), BATCH_SIZE);
        loop {
            // After a failure, do not wait for messages, so that a recovery shows even if there is
            // nothing to copy.
            receive.wait = if self.failing_since.is_some() { Span::ZERO } else { RECEIVE_WAIT };
            let received = stop.run_until_cancelled(source.client.receive(&source.group, &receive));
            let Some(received) = received.await.transpose()? else { return Ok(()) };
            let is_idle = received.messages.is_empty();
            if !is_idle {
                self.transfer(&source, &endpoints, received.messages).await?;
            }
            if self.failing_since.take().is_some() {
                tracing::info!(topic = %self.topic, "the mirror has recovered");
            }
            self.clear_error().await;
            if is_idle {
                return Ok(());
            }
        }
    }

    async fn connect(&self, source: &Source) -> Result<Endpoints, MirrorError> {
        let from = format!("{}/{}", source.client.cluster().await?.id, source.topic);
        let to = format!("{}/{}", self.broker.cluster().await?.id, self.topic);
        if from == to {
            return Err(MirrorError::MirrorsItself);
        }
        source.prepare().await?;
        Ok(Endpoints { from, to })
    }

    /// Returns the local topic if it still exists with this mirror. Without this check, a publish
    /// would recreate a topic that was deleted while the receive waited.
    async fn current_topic(&self) -> Result<Option<Arc<Topic>>> {
        let catalog = self.broker.storage.current_catalog().await?;
        let topic = catalog.topics.get(&self.topic).filter(|topic| topic.id == self.topic_id);
        Ok(topic.filter(|topic| topic.spec.mirror.as_ref() == Some(&self.mirror)).cloned())
    }

    /// Publishes the copies of `batch`, and only then acks it, so that a crash in between loses
    /// nothing.
    async fn transfer(
        &self,
        source: &Source,
        endpoints: &Endpoints,
        batch: Vec<Delivery>,
    ) -> Result<(), MirrorError> {
        let receipts = batch.iter().map(|delivery| delivery.receipt.clone()).collect();
        let dedup_records = match self.publish_copies(source, endpoints, batch).await {
            Ok(dedup_records) => dedup_records,
            Err(error) => {
                // Release the messages. Unlike a lease expiry, a release does not count as an
                // attempt.
                let _ = source.client.release(&source.group, receipts).await;
                return Err(error);
            }
        };
        if source.client.ack(&source.group, receipts).await?.is_empty() {
            self.shorten_dedup(&dedup_records).await?;
        }
        Ok(())
    }

    /// Publishes the messages of `batch` that are new, and returns the dedup records of all copies.
    async fn publish_copies(
        &self,
        source: &Source,
        endpoints: &Endpoints,
        batch: Vec<Delivery>,
    ) -> Result<Vec<DedupRecord>, MirrorError> {
        if batch.iter().any(|delivery| delivery.topic != source.topic) {
            return Err(source.group_error(WRONG_SUBSCRIPTIONS));
        }
        let topic = self.current_topic().await?.ok_or(MirrorError::Changed)?;
        let copies: Vec<_> =
            batch.into_iter().filter_map(|delivery| endpoints.copy(delivery)).collect();
        if copies.is_empty() {
            return Ok(Vec::new());
        }
        let origin = Origin::new(None, format!("mirror.{}", self.mirror.remote).parse().ok());
        Ok(self.broker.publish_deduplicated(&topic, &copies, &origin, DEDUP_UNTIL_ACK).await?)
    }

    /// Shortens the retention of dedup records after the remote has confirmed the ack.
    async fn shorten_dedup(&self, dedup_records: &[DedupRecord]) -> Result<()> {
        if dedup_records.is_empty() {
            return Ok(());
        }
        transact!(self.broker.storage, |tx| {
            let expires_at = tx.read_clock().await?.now + DEDUP_AFTER_ACK;
            let kept = dedup_records.iter().map(|it| DedupRecord { expires_at, ..it.clone() });
            Ok(tx.upsert_dedup_records(kept.collect()).await?)
        })
        .await
    }

    /// Logs an error when it begins. If the error lasts, stores it so that it raises an alert.
    async fn report_error(&mut self, error: &MirrorError) {
        // Part of the text comes from the remote, so remove control characters and limit the
        // length.
        let error: String =
            error.to_string().chars().filter(|it| !it.is_control()).take(MAX_ERROR_CHARS).collect();
        let since = *self.failing_since.get_or_insert_with(|| {
            tracing::warn!(topic = %self.topic, fault = error, "the mirror is failing");
            Instant::now()
        });
        if since.elapsed() < self.broker.channels.debounce().duration() {
            return;
        }
        self.has_reported = true;
        // Ignore a failed write: the next error tries again, and other jobs log a database outage.
        let _ = transact!(self.broker.storage, |tx| {
            let expires_at = tx.read_clock().await?.now + ERROR_RETENTION;
            Ok(tx.upsert_mirror_fault(self.topic_id, &self.name, &error, expires_at).await?)
        })
        .await;
    }

    async fn clear_error(&mut self) {
        if self.has_reported {
            let cleared = transact!(self.broker.storage, |tx| {
                let now = tx.read_clock().await?.now;
                Ok(tx.delete_mirror_fault(self.topic_id, &self.name, now).await?)
            });
            self.has_reported = cleared.await.is_err();
        }
    }
}

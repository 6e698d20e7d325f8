//! The loop that copies one topic: receive there, publish here, ack there.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use rowmq_api::{Delivery, Mirror, Name, Origin, Receive, Span};
use rowmq_commit::{Result, transact};
use rowmq_engine::Millis;
use rowmq_store::{Original, Topic};
use tokio_util::sync::CancellationToken;

use super::copy::Ends;
use crate::{
    broker::{Broker, random_name},
    remotes::source::{Fault, OTHER_TOPICS, Source},
};

const BATCH: u32 = 1000;
const WAIT: Span = Span::from_secs(20);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A fault is shown for this long after its last report, in case its broker has died.
const FAULT_TIME: Millis = 90_000;
const FAULT_CHARS: usize = 500;
/// How long a copy is remembered while the remote may deliver it again, whatever the `dedupWindow`.
const UNACKED: Span = Span::from_secs(365 * 86_400);
/// And how long after its ack, for a slow broker that still has an earlier delivery in hand.
const ACKED: Millis = 600_000;

pub(super) struct Follower {
    broker: Arc<Broker>,
    topic_id: i64,
    topic: Name,
    mirror: Mirror,
    /// Its name as a consumer.
    name: Name,
    failing_since: Option<Instant>,
    /// Whether the database has its fault.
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
        let mut pause = FIRST_PAUSE;
        while !stop.is_cancelled() {
            let followed = self.follow(&stop).await;
            if self.failing_since.is_none() {
                pause = FIRST_PAUSE;
            }
            if let Err(fault) = followed {
                self.fail(&fault).await;
            }
            stop.run_until_cancelled(tokio::time::sleep(pause)).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
        self.withdraw_fault().await;
        if let Ok(Source { client, group, .. }) =
            self.broker.remotes.source(&self.topic, &self.mirror)
        {
            // This frees what an abandoned receive was given. If it fails, those leases lapse.
            let _ = client.deregister(&group, &self.name).await;
        }
    }

    /// Checks the remote, and copies until nothing comes. Only waits are cut short by `stop`.
    async fn follow(&mut self, stop: &CancellationToken) -> Result<(), Fault> {
        let source = self.broker.remotes.source(&self.topic, &self.mirror)?;
        let Some(ends) = stop.run_until_cancelled(self.connect(&source)).await else {
            return Ok(());
        };
        let (ends, mut receive) = (ends?, Receive::default());
        (receive.consumer, receive.max) = (Some(self.name.clone()), BATCH);
        loop {
            // A recovery is to show at once, even if there is nothing to copy.
            receive.wait = if self.failing_since.is_some() { Span::ZERO } else { WAIT };
            let received = stop.run_until_cancelled(source.client.receive(&source.group, &receive));
            let Some(received) = received.await.transpose()? else { return Ok(()) };
            let is_idle = received.messages.is_empty();
            if !is_idle {
                self.transfer(&source, &ends, received.messages).await?;
            }
            if self.failing_since.take().is_some() {
                tracing::info!(topic = %self.topic, "the mirror has recovered");
            }
            self.withdraw_fault().await;
            if is_idle {
                return Ok(());
            }
        }
    }

    async fn connect(&self, source: &Source) -> Result<Ends, Fault> {
        let from = format!("{}/{}", source.client.cluster().await?.id, source.topic);
        let to = format!("{}/{}", self.broker.cluster().await?.id, self.topic);
        if from == to {
            return Err(Fault::Itself);
        }
        source.prepare().await?;
        Ok(Ends { from, to })
    }

    /// A publish would create a topic again that was deleted while the receive waited.
    async fn wanted_topic(&self) -> Result<Option<Arc<Topic>>> {
        let catalog = self.broker.storage.current_catalog().await?;
        let topic = catalog.topics.get(&self.topic).filter(|topic| topic.id == self.topic_id);
        Ok(topic.filter(|topic| topic.spec.mirror.as_ref() == Some(&self.mirror)).cloned())
    }

    async fn transfer(
        &self,
        source: &Source,
        ends: &Ends,
        batch: Vec<Delivery>,
    ) -> Result<(), Fault> {
        let receipts = batch.iter().map(|delivery| delivery.receipt.clone()).collect();
        let originals = match self.store(source, ends, batch).await {
            Ok(originals) => originals,
            Err(fault) => {
                // Unlike a lapse, a release costs no attempt.
                let _ = source.client.release(&source.group, receipts).await;
                return Err(fault);
            }
        };
        if source.client.ack(&source.group, receipts).await?.is_empty() {
            self.let_go(&originals).await?;
        }
        Ok(())
    }

    /// Publishes what is new in `batch`, and returns the `dedupId`s of all its copies.
    async fn store(
        &self,
        source: &Source,
        ends: &Ends,
        batch: Vec<Delivery>,
    ) -> Result<Vec<Original>, Fault> {
        if batch.iter().any(|delivery| delivery.topic != source.topic) {
            return Err(source.unfit(OTHER_TOPICS));
        }
        let topic = self.wanted_topic().await?.ok_or(Fault::Withdrawn)?;
        let copies: Vec<_> = batch.into_iter().filter_map(|delivery| ends.copy(delivery)).collect();
        if copies.is_empty() {
            return Ok(Vec::new());
        }
        let origin = Origin::new(None, format!("mirror.{}", self.mirror.remote).parse().ok());
        Ok(self.broker.publish_once(&topic, &copies, &origin, UNACKED).await?)
    }

    /// Shortens the time for which copies are remembered.
    async fn let_go(&self, originals: &[Original]) -> Result<()> {
        if originals.is_empty() {
            return Ok(());
        }
        transact!(self.broker.storage, |tx| {
            let expires_at = tx.moment().await?.now + ACKED;
            let kept = originals.iter().map(|it| Original { expires_at, ..it.clone() });
            Ok(tx.keep_originals(kept.collect()).await?)
        })
        .await
    }

    /// Logs a fault when it begins, and hands one that lasts to the alerts.
    async fn fail(&mut self, fault: &Fault) {
        // Part of it is the remote's text.
        let fault: String =
            fault.to_string().chars().filter(|it| !it.is_control()).take(FAULT_CHARS).collect();
        let since = *self.failing_since.get_or_insert_with(|| {
            tracing::warn!(topic = %self.topic, fault, "the mirror is failing");
            Instant::now()
        });
        if since.elapsed() < self.broker.channels.calm().duration() {
            return;
        }
        self.has_reported = true;
        // The next failure tries again, and an outage of the database is logged elsewhere.
        let _ = transact!(self.broker.storage, |tx| {
            let expires_at = tx.moment().await?.now + FAULT_TIME;
            Ok(tx.note_mirror_fault(self.topic_id, &self.name, &fault, expires_at).await?)
        })
        .await;
    }

    async fn withdraw_fault(&mut self) {
        if self.has_reported {
            let cleared = transact!(self.broker.storage, |tx| {
                let now = tx.moment().await?.now;
                Ok(tx.clear_mirror_fault(self.topic_id, &self.name, now).await?)
            });
            self.has_reported = cleared.await.is_err();
        }
    }
}

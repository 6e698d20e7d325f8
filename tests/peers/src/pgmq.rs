//! PGMQ: a logged queue, whose messages are deleted rather than archived.

use std::time::Duration;

use anyhow::Result;
use futures::future::try_join_all;
use pgmq::PGMQueueExt;
use serde_json::Value;

use crate::{
    Plan,
    work::{Peer, Work},
};

const NAME: &str = "bench";
const LEASE_SECONDS: i32 = 300;
/// After an empty read, which leaves the processors to the producers.
const PAUSE: Duration = Duration::from_millis(2);

pub struct Pgmq(PGMQueueExt);

impl Peer for Pgmq {
    async fn open(plan: &Plan) -> Result<Self> {
        let connections = (plan.producers + plan.consumers) as u32;
        let queues = PGMQueueExt::new(plan.url.clone(), connections).await?;
        queues.install_sql_from_embedded().await?;
        queues.create(NAME).await?;
        // Starting PostgreSQL's processes would otherwise take a part of the measured time.
        try_join_all((0..connections).map(|_| queues.connection.acquire())).await?;
        Ok(Self(queues))
    }

    async fn produce(&self, work: &Work) -> Result<()> {
        while let Some(batch) = work.next_batch() {
            self.0.send_batch(NAME, &batch).await?;
        }
        Ok(())
    }

    async fn consume(&self, work: &Work) -> Result<()> {
        let most = work.plan.receive_batch as i32;
        let read = || self.0.read_batch::<String, Value>(NAME, LEASE_SECONDS, most);
        while let Some(messages) = work.unless_done(read()).await.transpose()? {
            if messages.is_empty() {
                tokio::time::sleep(PAUSE).await;
                continue;
            }
            messages.iter().try_for_each(|message| work.arrived(message.message.as_bytes()))?;
            let ids: Vec<_> = messages.iter().map(|message| message.msg_id).collect();
            self.0.delete_batch(NAME, &ids).await?;
        }
        Ok(())
    }

    async fn remove(&self) -> Result<()> {
        Ok(self.0.drop_queue(NAME).await?)
    }
}

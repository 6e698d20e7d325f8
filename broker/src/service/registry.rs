//! Who is consuming, and which brokers are running.

use rowmq_api::{Brokers, Consumer, Consumers, Name, PageQuery, PartitionRef, Registration};
use rowmq_engine::Millis;
use rowmq_store::{ConsumerRow, Group};

use super::{Broker, Caller, timestamp};
use crate::{
    commit::{Target, Work, check_subscribed},
    failure::Result,
    storage::transact,
};

/// A broker counts as live for this long after a heartbeat.
const BROKER_TTL: Millis = 15_000;

impl Broker {
    pub async fn register(
        &self,
        caller: &Caller,
        group: &Name,
        name: &Name,
        registration: Registration,
    ) -> Result<Consumer> {
        if self.may_create_group(caller, &registration.topics)
            && self.snapshot().await?.group(group).is_err()
        {
            self.create_group(group, &registration.topics).await?;
        }
        transact!(self.storage, |tx| {
            let snapshot = self.storage.snapshot(tx).await?;
            let group = snapshot.group(group)?;
            check_subscribed(group, &registration.topics)?;
            let row = ConsumerRow {
                name: name.clone(),
                seen_at: snapshot.now,
                registration: registration.clone(),
            };
            tx.register(group.id, &row).await?;
            Ok(consumer(group, row))
        })
        .await
    }

    pub async fn deregister(&self, group: &Name, name: &Name) -> Result<()> {
        self.dispatcher.submit(Target::Group(group.clone()), Work::Leave(name.clone())).await?;
        Ok(())
    }

    pub async fn consumers(&self, group: &Name, query: &PageQuery) -> Result<Consumers> {
        let (mut session, snapshot) = self.storage.read().await?;
        let (group, after) = (snapshot.group(group)?, query.cursor.as_deref().unwrap_or_default());
        let mut rows = session.consumers(group.id, after, query.limit + 1, snapshot.now).await?;
        let mut page = Consumers::default();
        if rows.len() > query.limit as usize {
            rows.pop();
            page.next = rows.last().map(|last| last.name.to_string());
        }
        page.consumers = rows.into_iter().map(|row| consumer(group, row)).collect();
        Ok(page)
    }

    pub async fn brokers(&self) -> Result<Brokers> {
        let (mut session, snapshot) = self.storage.read().await?;
        let mut list = Brokers::default();
        list.brokers = session.brokers(snapshot.now - BROKER_TTL).await?;
        Ok(list)
    }
}

fn consumer(group: &Group, row: ConsumerRow) -> Consumer {
    let topics = &row.registration.topics;
    let feeds = group.feeds.iter().filter(|feed| topics.is_empty() || topics.contains(&feed.topic));
    let mut partitions: Vec<_> = feeds
        .flat_map(|feed| {
            (0..feed.partitions)
                .map(|partition| PartitionRef { topic: feed.topic.clone(), partition })
        })
        .collect();
    partitions.sort_unstable();
    Consumer::new(row.name, row.registration, timestamp(row.seen_at), partitions)
}

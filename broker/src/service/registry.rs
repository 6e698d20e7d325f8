//! Who is consuming, and which brokers are running.

use rowmq_api::{Brokers, Consumer, Consumers, Name, PageQuery, PartitionRef, Registration};
use rowmq_engine::{Millis, Shares};
use rowmq_store::{ConsumerRow, Feed, Group, Session};

use super::{Broker, Caller, timestamp};
use crate::{
    commit::{Shared, Target, Work, check_subscribed},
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
        let (consumer, must_join) = transact!(self.storage, |tx| {
            let snapshot = self.storage.snapshot(tx).await?;
            let group = snapshot.group(group)?;
            check_subscribed(group, &registration.topics)?;
            let row = ConsumerRow {
                name: name.clone(),
                seen_at: snapshot.now,
                registration: registration.clone(),
            };
            tx.register(group.id, &row).await?;
            let shares = shares(tx, group, snapshot.now).await?;
            // A member's backlog pins the log, so one who would never read it does not become one.
            let listens = group.broadcasts_any(|topic| row.wants(topic));
            Ok((consumer(group, &shares, row), listens && !group.members.contains(name)))
        })
        .await?;
        if must_join {
            self.join(group, name, &registration).await?;
        }
        Ok(consumer)
    }

    pub async fn deregister(&self, group: &Name, name: &Name) -> Result<()> {
        self.dispatcher.submit(Target::Group(group.clone()), Work::Leave(name.clone())).await?;
        match self.storage.cached_catalog().groups.get(group) {
            Some(group) if group.members.contains(name) => self.drop_departed(group).await,
            _ => Ok(()),
        }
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
        drop(session);
        let mut owners = Shares::default();
        if group.feeds.iter().any(Feed::is_shared_out) {
            owners = transact!(self.storage, |tx| shares(tx, group, snapshot.now).await).await?;
        }
        page.consumers = rows.into_iter().map(|row| consumer(group, &owners, row)).collect();
        Ok(page)
    }

    pub async fn brokers(&self) -> Result<Brokers> {
        let (mut session, snapshot) = self.storage.read().await?;
        let mut list = Brokers::default();
        list.brokers = session.brokers(snapshot.now - BROKER_TTL).await?;
        Ok(list)
    }
}

/// Who has which partition. What is shown is also stored, so that it holds for the next receive.
async fn shares(tx: &mut Session, group: &Group, now: Millis) -> Result<Shares> {
    let shared = Shared::lock(tx, group, now).await?;
    shared.save(tx, group).await?;
    Ok(shared.state.shares)
}

fn consumer(group: &Group, shares: &Shares, row: ConsumerRow) -> Consumer {
    // An anchor has the partitions that each member of its subscription has.
    let feeds = group
        .feeds
        .iter()
        .filter(|feed| feed.consumer.is_none())
        .map(|feed| (feed, feed.is_shared_out()));
    let feeds = feeds.chain(group.anchors.iter().map(|anchor| (anchor, false)));
    let mut partitions = Vec::new();
    for (feed, shared_out) in feeds.filter(|(feed, _)| row.wants(&feed.topic)) {
        let own = feed.cursors().filter(|id| !shared_out || shares.owner(*id) == Some(&row.name));
        partitions.extend(
            own.map(|id| PartitionRef { topic: feed.topic.clone(), partition: feed.index_of(id) }),
        );
    }
    partitions.sort_unstable();
    Consumer::new(row.name, row.registration, timestamp(row.seen_at), partitions)
}

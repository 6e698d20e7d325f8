//! Who is consuming, and which brokers are running.

pub(super) mod versions;

use std::collections::HashMap;

use rowmq_api::{Brokers, Consumer, Consumers, Name, PageQuery, PartitionRef, Registration};
use rowmq_commit::{Result, Shared, Target, Work, check_subscribed, transact};
use rowmq_engine::{Cursor, Millis, Shares};
use rowmq_store::{ConsumerRow, Feed, Group, Session};

use super::{Broker, Caller, Right};
use crate::time::timestamp;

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
        self.store_registration(group, name, registration, false).await
    }

    pub(super) async fn store_registration(
        &self,
        group: &Name,
        name: &Name,
        registration: Registration,
        sequential: bool,
    ) -> Result<Consumer> {
        let (consumer, must_join) = transact!(self.storage, |tx| {
            let snapshot = self.storage.snapshot(tx).await?;
            let group = snapshot.group(group)?;
            check_subscribed(group, &registration.topics)?;
            let row = ConsumerRow {
                name: name.clone(),
                seen_at: snapshot.now,
                registration: registration.clone(),
                sequential,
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

    pub async fn consumers(
        &self,
        caller: &Caller,
        group: &Name,
        query: &PageQuery,
    ) -> Result<Consumers> {
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::Consume(group))?;
        let (group, after) = (snapshot.group(group)?, query.cursor.as_deref().unwrap_or_default());
        let mut rows = session.consumers(group.id, after, query.limit + 1, snapshot.now).await?;
        let mut page = Consumers::default();
        if rows.len() > query.limit as usize {
            rows.pop();
            page.next = rows.last().map(|last| last.name.to_string());
        }
        let held = if rows.is_empty() { Held::new() } else { held(&mut session, group).await? };
        drop(session);
        let mut owners = Shares::default();
        if group.feeds.iter().any(Feed::is_shared_out) {
            owners = transact!(self.storage, |tx| shares(tx, group, snapshot.now).await).await?;
        }
        page.consumers = rows.into_iter().map(|row| consumer(group, &owners, row)).collect();
        for consumer in &mut page.consumers {
            let own = held.get(&consumer.id);
            consumer.in_flight = own.map(|(count, _)| *count);
            consumer.lease_ends_at = own.map(|(_, deadline)| timestamp(*deadline));
        }
        Ok(page)
    }

    pub async fn brokers(&self) -> Result<Brokers> {
        let (mut session, snapshot) = self.storage.read().await?;
        let mut list = Brokers::default();
        list.brokers = session.brokers(snapshot.now - BROKER_TTL).await?;
        Ok(list)
    }
}

/// For each consumer, how many messages it holds and their first deadline.
type Held = HashMap<Name, (u64, Millis)>;

async fn held(session: &mut Session, group: &Group) -> Result<Held> {
    let mut held = Held::new();
    for row in session.cursors(group.cursors().collect()).await? {
        let Some(feed) = group.feed_of(row.id).filter(|_| row.progress.in_flight > 0) else {
            continue;
        };
        let mut cursor = Cursor::new(feed.mode, row.progress, row.ledger);
        for (name, until) in session.drive(row.id, &mut cursor, |it| it.holders()).await? {
            let (count, deadline) = held.entry(name).or_insert((0, until));
            (*count, *deadline) = (*count + 1, until.min(*deadline));
        }
    }
    Ok(held)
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

//! Registers and lists consumers, and lists the live brokers.

pub(crate) mod versions;

use std::collections::HashMap;

use rowmq_api::{Brokers, Consumer, Consumers, Name, PageQuery, PartitionRef, Registration, Span};
use rowmq_commit::{LockedGroupState, Result, Target, Work, check_subscribed, transact};
use rowmq_engine::{Cursor, Millis, PartitionAssignment, timestamp};
use rowmq_store::{ConsumerRow, Feed, Group, Session};

use super::{Broker, Caller, Right};

/// A broker counts as live for this long after a heartbeat.
pub(crate) const BROKER_TTL: Span = Span::from_secs(15);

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

    /// Stores a registration, and makes the consumer a member if it wants a topic that its group
    /// broadcasts. Joining edits the catalog, whose lock comes first in the lock order, so it takes
    /// a second transaction.
    pub(super) async fn store_registration(
        &self,
        group: &Name,
        name: &Name,
        registration: Registration,
        sequential: bool,
    ) -> Result<Consumer> {
        let row = ConsumerRow { name: name.clone(), seen_at: Millis(0), registration, sequential };
        // A member's backlog keeps messages in the log, so a consumer that would never read the
        // broadcast does not become a member.
        let must_join = |group: &Group| {
            !group.members.contains(name) && group.broadcasts_any(|topic| row.wants(topic))
        };
        // A crowd that joins waits here, and not for the connections that other requests need.
        let turn = match self.storage.cached_catalog().groups.get(group) {
            Some(cached) if must_join(cached) => Some(self.joins.wait(group).await),
            _ => None,
        };
        let (consumer, must_join) = transact!(self.storage, |tx| {
            let snapshot = self.storage.snapshot(tx).await?;
            let group = snapshot.group(group)?;
            check_subscribed(group, &row.registration.topics)?;
            let row = ConsumerRow { seen_at: snapshot.now, ..row.clone() };
            let state = LockedGroupState::lock(tx, group).await?;
            tx.upsert_consumer(group.id, &row).await?;
            let assignment = state.reassign(tx, group, snapshot.now).await?;
            Ok((consumer_view(group, &assignment, row), must_join(group)))
        })
        .await?;
        drop(turn);
        if must_join {
            self.join_broadcast(group, name, &row.registration).await?;
        }
        Ok(consumer)
    }

    pub async fn deregister(&self, group: &Name, name: &Name) -> Result<()> {
        self.forwarder.submit(Target::Group(group.clone()), Work::Deregister(name.clone())).await?;
        match self.storage.cached_catalog().groups.get(group) {
            Some(group) if group.members.contains(name) => {
                self.remove_departed_members(group, std::slice::from_ref(name)).await
            }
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
        caller.check(&snapshot.catalog, Right::ObserveGroup(group))?;
        let (group, after) = (snapshot.group(group)?, query.cursor.as_deref().unwrap_or_default());
        let mut rows =
            session.list_consumers(group.id, after, query.limit + 1, snapshot.now).await?;
        let mut page = Consumers::default();
        if rows.len() > query.limit as usize {
            rows.pop();
            page.next = rows.last().map(|last| last.name.to_string());
        }
        let held = if rows.is_empty() {
            HashMap::new()
        } else {
            held_by_consumer(&mut session, group).await?
        };
        drop(session);
        let mut assignment = PartitionAssignment::default();
        if group.feeds_of(None).any(Feed::is_assigned) {
            // The assignment is also stored, so that the next receive follows what was shown.
            assignment = transact!(self.storage, |tx| {
                let state = LockedGroupState::lock(tx, group).await?;
                Ok(state.reassign(tx, group, snapshot.now).await?)
            })
            .await?;
        }
        page.consumers =
            rows.into_iter().map(|row| consumer_view(group, &assignment, row)).collect();
        for consumer in &mut page.consumers {
            let own = held.get(&consumer.id);
            consumer.in_flight = own.map(|it| it.count);
            consumer.lease_ends_at = own.map(|it| timestamp(it.first_expiry));
        }
        Ok(page)
    }

    pub async fn brokers(&self) -> Result<Brokers> {
        let (mut session, snapshot) = self.storage.read().await?;
        let mut list = Brokers::default();
        list.brokers = session.list_brokers(snapshot.now - BROKER_TTL).await?;
        Ok(list)
    }
}

/// The messages that one consumer holds.
struct HeldMessages {
    count: u64,
    first_expiry: Millis,
}

async fn held_by_consumer(
    session: &mut Session,
    group: &Group,
) -> Result<HashMap<Name, HeldMessages>> {
    let mut held = HashMap::new();
    for row in session.list_cursors(group.cursors().collect()).await? {
        let Some(feed) = group.feed_of(row.id).filter(|_| row.progress.in_flight > 0) else {
            continue;
        };
        let mut cursor = Cursor::new(feed.mode, row.progress, row.state);
        for (name, until) in
            session.run_cursor_operation(row.id, &mut cursor, |it| it.holders()).await?
        {
            let own = held.entry(name).or_insert(HeldMessages { count: 0, first_expiry: until });
            own.count += 1;
            own.first_expiry = own.first_expiry.min(until);
        }
    }
    Ok(held)
}

fn consumer_view(group: &Group, assignment: &PartitionAssignment, row: ConsumerRow) -> Consumer {
    // Every member of a broadcast reads all partitions, and the anchor lists those.
    let feeds = group.feeds_of(None).map(|feed| (feed, feed.is_assigned()));
    let feeds = feeds.chain(group.anchors.iter().map(|anchor| (anchor, false)));
    let mut partitions = Vec::new();
    for (feed, is_assigned) in feeds.filter(|(feed, _)| row.wants(&feed.topic)) {
        let own =
            feed.cursors().filter(|id| !is_assigned || assignment.owner(id.0) == Some(&row.name));
        partitions.extend(
            own.map(|id| PartitionRef { topic: feed.topic.clone(), partition: feed.index_of(id) }),
        );
    }
    partitions.sort_unstable();
    Consumer::new(row.name, row.registration, timestamp(row.seen_at), partitions)
}

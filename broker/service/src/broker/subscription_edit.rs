//! Creates and deletes the cursors that connect groups to topics.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use rowmq_api::{Retention, StartAt};
use rowmq_commit::Result;
use rowmq_engine::{CursorState, Millis, Offset, Progress};
use rowmq_store::{
    CatalogEdit, CursorId, CursorRow, CursorSnapshot, Feed, Garbage, Group, GroupId, LogPosition,
    Partition, PartitionId, Session, Topic,
};

use super::rules;

/// The position of an anchor's cursors. It is beyond every log, so they keep no message.
const BEYOND_LOG: LogPosition = LogPosition { offset: Offset::NEVER, bytes: i64::MAX };

/// The state of some cursors, by their ids.
pub(super) type Cursors = HashMap<CursorId, CursorSnapshot>;

pub(super) async fn read_cursors(tx: &mut Session, ids: Vec<CursorId>) -> Result<Cursors> {
    Ok(tx.list_cursor_snapshots(ids).await?.into_iter().map(|it| (it.cursor, it)).collect())
}

/// The locked partitions of topics whose subscriptions or cursors are changing.
///
/// The lock keeps publishes and the archive from moving the ends of a log while a cursor is placed
/// in that log. Call [`Self::save`] to store the changes to the partitions.
pub(super) struct SubscriptionEdit {
    now: Millis,
    partitions: BTreeMap<PartitionId, Partition>,
}

impl SubscriptionEdit {
    /// Starts an edit of partitions that need no lock because they are new, or that are locked
    /// already.
    pub fn new(now: Millis, partitions: impl IntoIterator<Item = Partition>) -> Self {
        Self { now, partitions: partitions.into_iter().map(|it| (it.id, it)).collect() }
    }

    /// Locks all partitions of `topics`, in the order of their ids to avoid deadlocks.
    pub async fn lock(tx: &mut Session, now: Millis, topics: Vec<Arc<Topic>>) -> Result<Self> {
        let mut ids: Vec<_> = topics.iter().flat_map(|topic| topic.partitions()).collect();
        ids.sort_unstable();
        ids.dedup();
        Ok(Self::new(now, tx.lock_partitions(ids).await?))
    }

    pub fn set_retention(&mut self, retention: Retention) {
        self.partitions.values_mut().for_each(|partition| partition.set_retention(retention));
    }

    /// The partitions, in the order of their ids.
    pub fn partitions(&self) -> impl Iterator<Item = &Partition> {
        self.partitions.values()
    }

    pub fn partition(&mut self, id: PartitionId) -> Option<&mut Partition> {
        self.partitions.get_mut(&id)
    }

    /// Empties the partition's archive if a cursor moves to an `offset` inside it. The messages
    /// from there on are unconsumed again, and the retention time starts again for the whole
    /// archive.
    pub async fn unarchive(
        tx: &mut Session,
        partition: &mut Partition,
        offset: Offset,
    ) -> Result<()> {
        if offset < partition.archive_end {
            tx.take_retention_checkpoints(partition, Millis::NEVER).await?;
            partition.archive_end = partition.tail;
        }
        Ok(())
    }

    /// Creates the cursors in `topic` that `group` lacks. A plain subscription needs one feed. A
    /// broadcast needs an anchor, and a feed for each member.
    pub async fn connect(
        &mut self,
        tx: &mut Session,
        edit: &mut CatalogEdit,
        group: &mut Group,
        topic: &Topic,
        start_at: StartAt,
    ) -> Result<()> {
        let Some(subscription) = group.spec.subscription(&topic.name) else { return Ok(()) };
        let (mode, broadcasts) =
            (group.spec.mode_of(subscription), group.spec.broadcasts(subscription));
        let mut new_feed = |consumer| Feed {
            topic: topic.name.clone(),
            mode,
            consumer,
            first_partition: topic.id.first_partition(),
            first_cursor: CursorId(edit.new_id()),
            partitions: topic.spec.partitions,
            settled_to: Vec::new(),
        };
        let is_of_topic = |feed: &Feed| feed.topic == topic.name;
        let starts = self.log_ends(topic, start_at);
        if !broadcasts {
            if !group.feeds.iter().any(is_of_topic) {
                for (partition, start) in topic.partitions().zip(&starts) {
                    rules::check_start(topic, mode, partition, start.offset)?;
                }
                let feed = new_feed(None);
                self.create_cursors(tx, group.id, &feed, &starts).await?;
                group.feeds.push(feed);
            }
            return Ok(());
        }
        if !group.anchors.iter().any(is_of_topic) {
            let settled_to = topic.partitions().zip(&starts);
            let settled_to =
                settled_to.map(|(id, start)| start.offset.max(topic.first_offset_for(mode, id)));
            let anchor = Feed { settled_to: settled_to.collect(), ..new_feed(None) };
            self.create_cursors(tx, group.id, &anchor, &vec![BEYOND_LOG; starts.len()]).await?;
            group.anchors.push(anchor);
        }
        let mut joining = group.members.to_vec();
        joining.retain(|name| !group.feeds_of(Some(name)).any(is_of_topic));
        let sequential = tx.list_sequential_consumers(group.id, &joining).await?;
        if !sequential.is_empty() {
            let existing = Vec::from_iter(group.feeds.iter().filter(|it| is_of_topic(it)).cloned());
            Self::record_settled_offsets(tx, &mut group.anchors, &existing).await?;
        }
        for name in joining {
            let mut starts = self.log_ends(topic, StartAt::Latest);
            if sequential.iter().any(|row| row.name == name)
                && let Some(anchor) = group.anchors.iter().find(|it| is_of_topic(it))
            {
                self.move_to_unsettled(tx, anchor, &mut starts).await?;
            }
            let feed = new_feed(Some(name));
            self.create_cursors(tx, group.id, &feed, &starts).await?;
            group.feeds.push(feed);
        }
        Ok(())
    }

    /// The head or the tail of each partition of `topic`.
    fn log_ends(&self, topic: &Topic, end: StartAt) -> Vec<LogPosition> {
        let partitions = self.partitions.range(topic.partitions());
        let end_of = |(_, it): (_, &Partition)| match end {
            StartAt::Latest => it.head_position(),
            _ => it.tail_position(),
        };
        partitions.map(end_of).collect()
    }

    /// Moves `starts` back to the first stored message that no member of the broadcast has settled.
    /// A sequential consumer can have a new name after a restart, and must not miss the messages
    /// that arrived while it was down.
    async fn move_to_unsettled(
        &self,
        tx: &mut Session,
        anchor: &Feed,
        starts: &mut [LogPosition],
    ) -> Result<()> {
        let partitions = self.partitions.range(anchor.first_partition..).map(|(_, it)| it);
        for ((start, settled_to), partition) in
            starts.iter_mut().zip(&anchor.settled_to).zip(partitions)
        {
            let unsettled = partition.tail.max(*settled_to)..partition.head;
            *start = tx
                .find_log_position_by_time(partition.id, unsettled, Millis(0))
                .await?
                .unwrap_or(*start);
        }
        Ok(())
    }

    /// Records in the anchors how far the members among `feeds` have settled.
    pub async fn record_settled_offsets(
        tx: &mut Session,
        anchors: &mut [Feed],
        feeds: &[Feed],
    ) -> Result<()> {
        let members = feeds.iter().filter(|feed| feed.consumer.is_some());
        let floors =
            tx.list_highest_floors(&Vec::from_iter(members.flat_map(Feed::cursors))).await?;
        for anchor in anchors.iter_mut().filter(|it| floors.contains_key(&it.first_partition)) {
            anchor.settled_to.resize(anchor.partitions as usize, Offset(0));
            for (partition, settled_to) in
                anchor.first_partition.range(anchor.partitions).zip(&mut anchor.settled_to)
            {
                *settled_to =
                    floors.get(&partition).map_or(*settled_to, |floor| *floor.max(settled_to));
            }
        }
        Ok(())
    }

    /// Creates the cursors of `feed`.
    async fn create_cursors(
        &mut self,
        tx: &mut Session,
        group_id: GroupId,
        feed: &Feed,
        starts: &[LogPosition],
    ) -> Result<()> {
        let mut cursors = Vec::new();
        for (id, &LogPosition { offset, bytes }) in feed.cursors().zip(starts) {
            let Some(partition) = self.partitions.get_mut(&feed.partition_of(id)) else { continue };
            Self::unarchive(tx, partition, offset).await?;
            let mut progress = Progress::starting_at(offset, bytes);
            tx.dismiss_tombstones(id, partition, &mut progress).await?;
            cursors.push(CursorRow {
                id,
                group_id,
                partition: partition.id,
                revision: 0,
                edition: partition.edition,
                progress,
                state: CursorState::default(),
            });
        }
        Ok(tx.upsert_cursors(&cursors).await?)
    }

    /// Deletes the cursors of `feeds`, and returns their last state.
    pub async fn disconnect(&mut self, tx: &mut Session, feeds: &[Feed]) -> Result<Cursors> {
        let mut ids: Vec<_> = feeds.iter().flat_map(Feed::cursors).collect();
        ids.sort_unstable();
        // Lock before counting, so that the counts cannot change before the cursors are deleted.
        tx.lock_cursors_for_deletion(ids.clone()).await?;
        let cursors = read_cursors(tx, ids.clone()).await?;
        // After the cursors are deleted, only a retention checkpoint shows how much was consumed.
        // A member needs none, because its anchor either stays or is among `feeds`.
        let shared = feeds.iter().filter(|feed| feed.consumer.is_none());
        let partitions =
            Vec::from_iter(shared.flat_map(|it| it.first_partition.range(it.partitions)));
        for (id, floor) in tx.list_lowest_floors(&partitions).await? {
            if let Some(partition) =
                self.partitions.get_mut(&id).filter(|it| it.archive_end < floor)
            {
                tx.upsert_retention_checkpoint(partition, floor, self.now).await?;
            }
        }
        let garbage: Vec<_> = ids.iter().copied().map(Garbage::Cursor).collect();
        tx.insert_garbage(&garbage, self.now).await?;
        tx.delete_cursors(ids).await?;
        Ok(cursors)
    }

    /// Deletes the partitions of a topic whose groups have been disconnected. A background job
    /// deletes the messages later. Returns whether a group with an unreadable row had cursors left.
    pub async fn delete(self, tx: &mut Session, topic: &Topic) -> Result<bool> {
        let mut remaining = Vec::new();
        for partition in topic.partitions() {
            remaining.extend(tx.list_cursor_ids_of_partition(partition).await?);
            // A feed has a cursor in every partition, so an empty first partition ends the search.
            if remaining.is_empty() {
                break;
            }
        }
        tx.insert_deleted_topic(topic, self.now).await?;
        let mut garbage: Vec<_> = topic.partitions().map(Garbage::Partition).collect();
        garbage.extend(remaining.iter().copied().map(Garbage::Cursor));
        tx.insert_garbage(&garbage, self.now).await?;
        let had_cursors = !remaining.is_empty();
        tx.delete_cursors(remaining).await?;
        tx.delete_partitions(topic).await?;
        Ok(had_cursors)
    }

    pub async fn save(self, tx: &mut Session) -> Result<()> {
        let partitions: Vec<_> = self.partitions.into_values().collect();
        Ok(tx.upsert_partitions(&partitions).await?)
    }
}

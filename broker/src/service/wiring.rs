//! Connecting groups to topics and taking them off again, while the partitions are locked.
//!
//! The lock keeps publishes and the archive from moving the ends of a log under a new cursor.

use std::{collections::BTreeMap, sync::Arc};

use rowmq_api::{Code, Name, Problem, Retention, StartAt};
use rowmq_engine::{Ledger, Millis, NEVER, Offset, Progress};
use rowmq_store::{
    CatalogEdit, CursorRow, Feed, Garbage, Group, Partition, PartitionId, Session, Topic,
};

use crate::failure::Result;

pub(super) struct Wiring {
    now: Millis,
    partitions: BTreeMap<PartitionId, Partition>,
}

impl Wiring {
    pub fn create(now: Millis, partitions: impl IntoIterator<Item = Partition>) -> Self {
        Self { now, partitions: partitions.into_iter().map(|it| (it.id, it)).collect() }
    }

    pub async fn lock(tx: &mut Session, now: Millis, topics: Vec<Arc<Topic>>) -> Result<Self> {
        let mut ids: Vec<_> = topics.iter().flat_map(|topic| topic.partitions()).collect();
        ids.sort_unstable();
        ids.dedup();
        Ok(Self::create(now, tx.lock_partitions(ids).await?))
    }

    pub fn set_retention(&mut self, retention: Retention) {
        self.partitions.values_mut().for_each(|partition| partition.set_retention(retention));
    }

    pub fn partition(&mut self, id: PartitionId) -> Option<&mut Partition> {
        self.partitions.get_mut(&id)
    }

    /// What was archived from `offset` on is unconsumed again, and retention starts anew.
    pub async fn unarchive(
        tx: &mut Session,
        partition: &mut Partition,
        offset: Offset,
    ) -> Result<()> {
        if offset < partition.passed {
            tx.take_marks(partition, NEVER).await?;
            partition.passed = partition.tail;
        }
        Ok(())
    }

    /// Gives `group` the cursors in `topic` that it lacks. `start_at` does not apply to a broadcast.
    pub async fn connect(
        &mut self,
        tx: &mut Session,
        edit: &mut CatalogEdit,
        group: &mut Group,
        topic: &Topic,
        start_at: StartAt,
    ) -> Result<()> {
        let Some(subscription) = group.spec.subscription(&topic.name) else { return Ok(()) };
        let mode = group.spec.mode_of(subscription);
        // Each feed's consumer, and its start. An anchor has none.
        let mut wanted = vec![(None, Some(start_at))];
        if group.spec.broadcasts(subscription) {
            let members =
                group.members.iter().map(|name| (Some(name.clone()), Some(StartAt::Latest)));
            wanted = members.chain([(None, None)]).collect();
        }
        let mut cursors = Vec::new();
        for (consumer, start) in wanted {
            let feeds = if start.is_some() { &mut group.feeds } else { &mut group.anchors };
            if feeds.iter().any(|feed| feed.topic == topic.name && feed.consumer == consumer) {
                continue;
            }
            let (first_partition, first_cursor, partitions) =
                (topic.id, edit.new_id(), topic.spec.partitions);
            feeds.push(Feed {
                topic: topic.name.clone(),
                mode,
                consumer,
                first_partition,
                first_cursor,
                partitions,
            });
            for (id, (_, partition)) in
                (first_cursor..).zip(self.partitions.range_mut(topic.partitions()))
            {
                let progress = match start {
                    Some(StartAt::Earliest) => {
                        Progress::starting_at(partition.tail, partition.tail_bytes)
                    }
                    Some(StartAt::Latest) => {
                        Progress::starting_at(partition.head, partition.head_bytes)
                    }
                    None => Progress::starting_at(NEVER, NEVER),
                };
                Self::unarchive(tx, partition, progress.next).await?;
                cursors.push(CursorRow {
                    id,
                    group_id: group.id,
                    partition: partition.id,
                    revision: 0,
                    edition: partition.edition,
                    progress,
                    ledger: Ledger::default(),
                });
            }
        }
        Ok(tx.save_cursors(&cursors).await?)
    }

    /// Deletes the cursors of `feeds`. Those that `must_be_done` must have nothing left.
    pub async fn disconnect(
        &mut self,
        tx: &mut Session,
        feeds: &[Feed],
        must_be_done: impl Fn(&Feed) -> bool,
    ) -> Result<()> {
        let mut ids: Vec<_> = feeds.iter().flat_map(Feed::cursors).collect();
        ids.sort_unstable();
        let cursors = tx.lock_cursors(ids.clone()).await?;
        let checked: Vec<_> = feeds.iter().filter(|feed| must_be_done(feed)).collect();
        for feed in checked {
            let (mut unconsumed, mut dead) = (0, 0);
            for cursor in cursors.iter().filter(|cursor| feed.cursors().contains(&cursor.id)) {
                let head =
                    self.partitions.get(&cursor.partition).map_or(0, |partition| partition.head);
                unconsumed += cursor.progress.backlog(head).max(0);
                dead += cursor.progress.dead;
            }
            refuse_loss(&feed.topic, unconsumed, dead, "dead")?;
        }
        // Once the cursors are gone, only a mark can tell how much had been consumed.
        let partitions: Vec<_> = cursors.iter().map(|cursor| cursor.partition).collect();
        for (id, floor) in tx.floors(&partitions).await? {
            if let Some(partition) = self.partitions.get_mut(&id).filter(|it| it.passed < floor) {
                tx.mark(partition, floor, self.now).await?;
            }
        }
        let garbage: Vec<_> = ids.iter().copied().map(Garbage::Cursor).collect();
        tx.discard(&garbage, self.now).await?;
        Ok(tx.delete_cursors(ids).await?)
    }

    /// Deletes the partitions of a topic that has been disconnected. Their rows go in the background.
    pub async fn delete(self, tx: &mut Session, topic: &Topic, force: bool) -> Result<()> {
        if !force {
            let unconsumed = self.partitions.values().map(|it| it.head - it.passed).sum();
            let delayed = self.partitions.values().map(|it| it.delayed_count).sum();
            refuse_loss(&topic.name, unconsumed, delayed, "delayed")?;
            // A prepare holds a partition of each of its topics, so none is under way.
            let undecided = tx.count_halves(topic).await?;
            if undecided > 0 {
                let detail = format!(
                    "this would discard {undecided} undecided messages of topic {}; commit or roll \
                     back their transactions first, or add ?force=true",
                    topic.name
                );
                return Err(Problem::new(Code::NotEmpty, detail).into());
            }
        }
        tx.note_deleted_topic(topic, self.now).await?;
        let garbage: Vec<_> = topic.partitions().map(Garbage::Partition).collect();
        tx.discard(&garbage, self.now).await?;
        Ok(tx.delete_partitions(topic).await?)
    }

    pub async fn save(self, tx: &mut Session) -> Result<()> {
        let partitions: Vec<_> = self.partitions.into_values().collect();
        Ok(tx.save_partitions(&partitions).await?)
    }
}

fn refuse_loss(topic: &Name, unconsumed: i64, other: i64, kind: &str) -> Result<(), Problem> {
    if unconsumed == 0 && other == 0 {
        return Ok(());
    }
    let detail = format!(
        "this would discard {unconsumed} unconsumed and {other} {kind} messages of topic {topic}; \
         consume them first, or add ?force=true"
    );
    Err(Problem::new(Code::NotEmpty, detail))
}

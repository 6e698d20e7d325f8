//! Connecting groups to topics and taking them off again, while the partitions are locked.
//!
//! The lock keeps publishes and the archive from moving the ends of a log under a new cursor.

use std::{collections::BTreeMap, sync::Arc};

use rowmq_api::{Code, Name, Problem, Retention, StartAt};
use rowmq_commit::Result;
use rowmq_engine::{Ledger, Millis, NEVER, Offset, Progress};
use rowmq_store::{
    CatalogEdit, CursorRow, Feed, Garbage, Group, Partition, PartitionId, Session, Topic,
};

use super::rules;

/// An offset, and the bytes before it.
type Start = (Offset, i64);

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

    /// By id.
    pub fn partitions(&self) -> impl Iterator<Item = &Partition> {
        self.partitions.values()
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

    /// Gives `group` the cursors in `topic` that it lacks.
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
            first_partition: topic.id,
            first_cursor: edit.new_id(),
            partitions: topic.spec.partitions,
            reached: Vec::new(),
        };
        let is_here = |feed: &Feed| feed.topic == topic.name;
        let starts = self.ends(topic, start_at);
        if !broadcasts {
            if !group.feeds.iter().any(is_here) {
                for (partition, (offset, _)) in topic.partitions().zip(&starts) {
                    rules::check_start(topic, mode, partition, *offset)?;
                }
                let feed = new_feed(None);
                self.start(tx, group.id, &feed, &starts).await?;
                group.feeds.push(feed);
            }
            return Ok(());
        }
        if !group.anchors.iter().any(is_here) {
            let reached = topic.partitions().zip(&starts);
            let reached = reached.map(|(id, start)| start.0.max(topic.first_offset_for(mode, id)));
            let anchor = Feed { reached: reached.collect(), ..new_feed(None) };
            self.start(tx, group.id, &anchor, &vec![(NEVER, NEVER); starts.len()]).await?;
            group.anchors.push(anchor);
        }
        let present: Vec<_> = group.feeds.iter().filter(|it| is_here(it)).cloned().collect();
        let mut joining = group.members.clone();
        joining.retain(|name| present.iter().all(|feed| feed.consumer.as_ref() != Some(name)));
        let sequential = tx.sequential_consumers(group.id, &joining).await?;
        if !sequential.is_empty() {
            Self::note_reach(tx, &mut group.anchors, &present).await?;
        }
        for name in joining {
            let mut starts = self.ends(topic, StartAt::Latest);
            if sequential.iter().any(|row| row.name == name)
                && let Some(anchor) = group.anchors.iter().find(|it| is_here(it))
            {
                self.reach_back(tx, anchor, &mut starts).await?;
            }
            let feed = new_feed(Some(name));
            self.start(tx, group.id, &feed, &starts).await?;
            group.feeds.push(feed);
        }
        Ok(())
    }

    /// One end of each partition of `topic`.
    fn ends(&self, topic: &Topic, end: StartAt) -> Vec<Start> {
        let partitions = self.partitions.range(topic.partitions());
        let end_of = |(_, it): (_, &Partition)| match end {
            StartAt::Latest => (it.head, it.head_bytes),
            _ => (it.tail, it.tail_bytes),
        };
        partitions.map(end_of).collect()
    }

    /// Moves `starts` back to the first stored message that no member of a broadcast has settled.
    /// A sequential consumer has a new name after a restart, and must not miss what came meanwhile.
    async fn reach_back(
        &self,
        tx: &mut Session,
        anchor: &Feed,
        starts: &mut [Start],
    ) -> Result<()> {
        let partitions = self.partitions.range(anchor.first_partition..).map(|(_, it)| it);
        for ((start, reached), partition) in starts.iter_mut().zip(&anchor.reached).zip(partitions)
        {
            let unheard = partition.tail.max(*reached)..partition.head;
            *start = tx.first_since(partition.id, unheard, 0).await?.unwrap_or(*start);
        }
        Ok(())
    }

    /// Has the anchors remember how far the members among `feeds` have come.
    pub async fn note_reach(tx: &mut Session, anchors: &mut [Feed], feeds: &[Feed]) -> Result<()> {
        let members = feeds.iter().filter(|feed| feed.consumer.is_some());
        let floors = tx.furthest_floors(&Vec::from_iter(members.flat_map(Feed::cursors))).await?;
        for anchor in anchors.iter_mut().filter(|it| floors.contains_key(&it.first_partition)) {
            anchor.reached.resize(anchor.partitions as usize, 0);
            for (partition, reached) in (anchor.first_partition..).zip(&mut anchor.reached) {
                *reached = floors.get(&partition).map_or(*reached, |floor| *floor.max(reached));
            }
        }
        Ok(())
    }

    /// Creates the cursors of `feed`.
    async fn start(
        &mut self,
        tx: &mut Session,
        group_id: i64,
        feed: &Feed,
        starts: &[Start],
    ) -> Result<()> {
        let mut cursors = Vec::new();
        for (id, &(offset, bytes)) in feed.cursors().zip(starts) {
            let Some(partition) = self.partitions.get_mut(&feed.partition_of(id)) else { continue };
            Self::unarchive(tx, partition, offset).await?;
            cursors.push(CursorRow {
                id,
                group_id,
                partition: partition.id,
                revision: 0,
                edition: partition.edition,
                progress: Progress::starting_at(offset, bytes),
                ledger: Ledger::default(),
            });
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
        tx.lock_cursors_for_deletion(ids.clone()).await?;
        let cursors = tx.survey(ids.clone()).await?;
        let checked: Vec<_> = feeds.iter().filter(|feed| must_be_done(feed)).collect();
        for feed in checked {
            let (mut unconsumed, mut dead) = (0, 0);
            for cursor in cursors.iter().filter(|cursor| feed.cursors().contains(&cursor.cursor)) {
                unconsumed += cursor.progress.backlog(cursor.head).max(0);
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
        // What is still connected belongs to groups whose rows are unreadable.
        let mut strays = Vec::new();
        for partition in topic.partitions() {
            strays.extend(tx.cursors_of(partition).await?);
            if strays.is_empty() {
                break;
            }
        }
        if !force {
            if !strays.is_empty() {
                let detail = format!(
                    "this could discard messages of topic {}, which has a group that this broker \
                     cannot read; repair or delete that group first, or add ?force=true",
                    topic.name
                );
                return Err(Problem::new(Code::NotEmpty, detail).into());
            }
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
        let mut garbage: Vec<_> = topic.partitions().map(Garbage::Partition).collect();
        garbage.extend(strays.iter().copied().map(Garbage::Cursor));
        tx.discard(&garbage, self.now).await?;
        tx.delete_cursors(strays).await?;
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

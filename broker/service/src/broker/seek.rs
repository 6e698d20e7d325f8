//! Moves a group to another position in its topics.

use std::collections::{BTreeMap, BTreeSet};

use rowmq_api::{Deed, Kind, Moved, Name, Object, Position, Precondition, Seek, Version};
use rowmq_commit::{Result, Snapshot, transact};
use rowmq_engine::{Cursor, Millis, ceil_millis, next_serial, timestamp};
use rowmq_inspect::{PartitionView, SeekCount};
use rowmq_store::{
    CursorId, CursorRow, Error as StoreError, Group, LogPosition, Partition, PartitionId, Session,
};

use super::{Broker, Caller, rules, subscription_edit::SubscriptionEdit};

/// How many cursors a seek holds in memory and writes together.
const CURSORS_PER_WRITE: usize = 256;

impl Broker {
    /// Moves all of the group's cursors in one commit. The partitions are locked first, as the lock
    /// order requires, so that retention cannot delete the messages at the new position.
    pub async fn seek(&self, caller: &Caller, name: &Name, seek: Seek) -> Result<Moved> {
        if seek.dry_run {
            return self.preview_seek(caller, name, seek).await;
        }
        let as_of = seek.as_of.map_or(Millis::NEVER, ceil_millis);
        let moved = transact!(self.storage, |tx| {
            let snapshot = self.storage.snapshot(tx).await?;
            caller.scope(&snapshot.catalog)?.check(&snapshot.catalog, Kind::Group, name)?;
            let group = snapshot.group(name)?;
            let topics =
                group.feeds.iter().filter_map(|feed| snapshot.catalog.topics.get(&feed.topic));
            let mut locked =
                SubscriptionEdit::lock(tx, snapshot.now, topics.cloned().collect()).await?;
            let partitions = locked.partitions().cloned().collect();
            let mut plan = SeekPlan::new(tx, &snapshot, group, partitions, seek.to, as_of).await?;
            for ids in sorted_cursors(group).chunks(CURSORS_PER_WRITE) {
                let rows = tx.lock_cursors(ids.to_vec()).await?;
                plan.examine(tx, &rows).await?;
                plan.move_cursors(tx, rows, snapshot.now).await?;
            }
            // A refusal rolls the moves back.
            let expected = seek.version.map(Precondition::from).unwrap_or_default();
            expected.check(format_args!("the position of group {name}"), Some(plan.version()))?;
            for (id, (_, target)) in &plan.targets {
                if let Some(partition) = locked.partition(*id) {
                    SubscriptionEdit::unarchive(tx, partition, target.offset).await?;
                }
            }
            locked.save(tx).await?;
            let moved = plan.count.moved;
            let mut entry = self.audit_entry(caller, Deed::Seek, Object::Group, name);
            entry.detail =
                format!("{}; backlog: {} → {}", seek.to, moved.backlog_before, moved.backlog_after);
            tx.insert_audit_entry(entry).await?;
            Ok(moved)
        })
        .await?;
        self.dispatcher.wake_receivers(vec![name.clone()]);
        Ok(moved)
    }

    /// Counts what a seek would do, without locking or changing anything.
    async fn preview_seek(&self, caller: &Caller, name: &Name, seek: Seek) -> Result<Moved> {
        let as_of = match seek.as_of {
            Some(time) => time,
            None => timestamp(self.as_of_all().await?),
        };
        let (_guard, mut session, snapshot) = self.storage.bulk_read().await?;
        caller.scope(&snapshot.catalog)?.check(&snapshot.catalog, Kind::Group, name)?;
        let group = snapshot.group(name)?;
        let ids = group.feeds.iter().flat_map(|feed| feed.first_partition.range(feed.partitions));
        let partitions = session.list_partitions(Vec::from_iter(BTreeSet::from_iter(ids))).await?;
        let (tx, bound) = (&mut session, ceil_millis(as_of));
        let mut plan = SeekPlan::new(tx, &snapshot, group, partitions, seek.to, bound).await?;
        for ids in sorted_cursors(group).chunks(CURSORS_PER_WRITE) {
            let mut rows = tx.list_cursors(ids.to_vec()).await?;
            rows.sort_unstable_by_key(|row| row.id);
            plan.examine(tx, &rows).await?;
        }
        let mut moved = plan.count.moved;
        (moved.as_of, moved.version) = (Some(as_of), Some(plan.version()));
        Ok(moved)
    }
}

fn sorted_cursors(group: &Group) -> Vec<CursorId> {
    Vec::from_iter(BTreeSet::from_iter(group.cursors()))
}

/// Where a seek moves a group's cursors, and what that does to those examined so far.
struct SeekPlan<'a> {
    group: &'a Group,
    targets: BTreeMap<PartitionId, (PartitionView, LogPosition)>,
    count: SeekCount,
    /// What must not change between a dry run and its seek.
    state: Vec<u8>,
}

impl<'a> SeekPlan<'a> {
    async fn new(
        tx: &mut Session,
        snapshot: &Snapshot,
        group: &'a Group,
        partitions: Vec<Partition>,
        to: Position,
        as_of: Millis,
    ) -> Result<Self> {
        let mut targets = BTreeMap::new();
        for view in partitions.into_iter().filter_map(|it| PartitionView::new(snapshot, it)) {
            let target = locate(tx, &view.partition, to, as_of).await?;
            targets.insert(view.partition.id, (view, target));
        }
        let state = serde_json::json!([to, group.spec.subscriptions]).to_string().into_bytes();
        Ok(Self { group, targets, count: SeekCount::default(), state })
    }

    async fn examine(&mut self, tx: &mut Session, rows: &[CursorRow]) -> Result<()> {
        for row in rows {
            let Some(feed) = self.group.feed_of(row.id) else { continue };
            let Some((view, target)) = self.targets.get(&row.partition) else { continue };
            rules::check_seek(&view.topic, feed.mode, row.partition, target.offset)?;
            self.count.add(tx, view, row, *target).await?;
            // A cursor that passes the target after the dry run would repeat messages, which that
            // dry run did not announce.
            let has_passed = i64::from(row.progress.next > target.offset);
            self.state.extend(
                [row.id.0, row.state.seeks(), has_passed].map(i64::to_be_bytes).as_flattened(),
            );
        }
        Ok(())
    }

    fn version(&self) -> Version {
        Version::of(&self.state)
    }

    async fn move_cursors(
        &self,
        tx: &mut Session,
        rows: Vec<CursorRow>,
        now: Millis,
    ) -> Result<()> {
        tx.delete_all_lanes(&Vec::from_iter(rows.iter().map(|row| row.id))).await?;
        let (mut moved, mut all_changes) = (Vec::new(), Vec::new());
        for mut row in rows {
            let Some(feed) = self.group.feed_of(row.id) else { continue };
            let Some((view, target)) = self.targets.get(&row.partition) else { continue };
            let LogPosition { offset, bytes } = *target;
            let mut cursor = Cursor::new(feed.mode, row.progress, row.state);
            let seek = |it: &mut Cursor| it.seek(offset, bytes, now);
            let seek_count = tx.run_cursor_operation(row.id, &mut cursor, seek).await?;
            let changes = cursor.take_changes().ok_or(StoreError::Damaged("cursor"))?;
            (row.progress, row.state, row.revision) =
                (changes.progress, changes.state.clone(), next_serial(row.revision, now));
            tx.dismiss_tombstones(row.id, &view.partition, &mut row.progress).await?;
            if row.progress.dead > 0 {
                tx.detach_dead_letters(row.id, offset, seek_count).await?;
            }
            all_changes.push((row.id, changes));
            moved.push(row);
        }
        tx.update_delivery_state(&all_changes).await?;
        Ok(tx.upsert_cursors(&moved).await?)
    }
}

/// Finds `position` in the partition's log, as that was before the time `as_of`.
async fn locate(
    tx: &mut Session,
    partition: &Partition,
    position: Position,
    as_of: Millis,
) -> Result<LogPosition> {
    let time = match position {
        Position::Earliest => return Ok(partition.tail_position()),
        Position::Time(time) => ceil_millis(time).min(as_of),
        _ => as_of,
    };
    if time > partition.appended_at {
        return Ok(partition.head_position());
    }
    let found =
        tx.find_log_position_by_time(partition.id, partition.tail..partition.head, time).await?;
    Ok(found.unwrap_or(partition.head_position()))
}

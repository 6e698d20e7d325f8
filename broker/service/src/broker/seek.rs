//! Moves a group to another position in its topics.

use std::collections::{BTreeMap, BTreeSet};

use rowmq_api::{Deed, Kind, Moved, Name, Object, Position, Seek};
use rowmq_commit::{Result, transact};
use rowmq_engine::{Cursor, Millis, Offset, Progress, ceil_millis, next_serial};
use rowmq_store::{CursorRow, Error as StoreError, Feed, LogPosition, Partition, Session};

use super::{Broker, Caller, rules, subscription_edit::SubscriptionEdit};

/// How many cursors a seek holds in memory and writes together.
const CURSORS_PER_WRITE: usize = 256;

impl Broker {
    /// Moves all of the group's cursors in one commit. The partitions are locked first, as the lock
    /// order requires, so that retention cannot delete the messages at the new position.
    pub async fn seek(&self, caller: &Caller, name: &Name, seek: Seek) -> Result<Moved> {
        if seek.dry_run {
            return self.preview_seek(caller, name, seek.to).await;
        }
        let moved = transact!(self.storage, |tx| {
            let (snapshot, mut moved) = (self.storage.snapshot(tx).await?, Moved::default());
            caller.scope(&snapshot.catalog)?.check(&snapshot.catalog, Kind::Group, name)?;
            let group = snapshot.group(name)?;
            let topics =
                group.feeds.iter().filter_map(|feed| snapshot.catalog.topics.get(&feed.topic));
            let mut locked =
                SubscriptionEdit::lock(tx, snapshot.now, topics.cloned().collect()).await?;
            let mut ids: Vec<_> = group.cursors().collect();
            ids.sort_unstable();
            let mut targets = BTreeMap::new();
            for partition in locked.partitions() {
                targets.insert(partition.id, locate(tx, partition, seek.to).await?);
            }
            for ids in ids.chunks(CURSORS_PER_WRITE) {
                let mut moves = Vec::new();
                for row in tx.lock_cursors(ids.to_vec()).await? {
                    let Some(feed) = group.feed_of(row.id) else { continue };
                    let Some(partition) = locked.partition(row.partition) else { continue };
                    let (topic, target) = (snapshot.topic(&feed.topic)?, targets[&partition.id]);
                    rules::check_seek(topic, feed.mode, partition.id, target.offset)?;
                    add_backlog(&mut moved, &row.progress, partition, target.offset);
                    SubscriptionEdit::unarchive(tx, partition, target.offset).await?;
                    moves.push((feed, row, target));
                }
                move_cursors(tx, moves, snapshot.now).await?;
            }
            locked.save(tx).await?;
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
    async fn preview_seek(&self, caller: &Caller, name: &Name, to: Position) -> Result<Moved> {
        let (_guard, mut session, snapshot) = self.storage.bulk_read().await?;
        caller.scope(&snapshot.catalog)?.check(&snapshot.catalog, Kind::Group, name)?;
        let group = snapshot.group(name)?;
        let cursors = session.list_cursor_snapshots(group.cursors().collect()).await?;
        let ids = BTreeSet::from_iter(cursors.iter().map(|it| it.partition));
        let mut moved = Moved::default();
        for partition in session.list_partitions(Vec::from_iter(ids)).await? {
            let offset = locate(&mut session, &partition, to).await?.offset;
            for own in cursors.iter().filter(|it| it.partition == partition.id) {
                if let Some(feed) = group.feed_of(own.cursor) {
                    rules::check_seek(
                        snapshot.topic(&feed.topic)?,
                        feed.mode,
                        partition.id,
                        offset,
                    )?;
                }
                add_backlog(&mut moved, &own.progress, &partition, offset);
            }
        }
        Ok(moved)
    }
}

/// Adds one cursor's backlog before and after the seek to `moved`.
fn add_backlog(moved: &mut Moved, progress: &Progress, partition: &Partition, target: Offset) {
    moved.backlog_before += progress.backlog(partition.head).max(0).unsigned_abs();
    moved.backlog_after += (partition.head - target).unsigned_abs();
}

/// Finds `position` in the partition's log.
async fn locate(
    tx: &mut Session,
    partition: &Partition,
    position: Position,
) -> Result<LogPosition> {
    let time = match position {
        Position::Earliest => return Ok(partition.tail_position()),
        Position::Time(time) => ceil_millis(time),
        _ => return Ok(partition.head_position()),
    };
    let found =
        tx.find_log_position_by_time(partition.id, partition.tail..partition.head, time).await?;
    Ok(found.unwrap_or(partition.head_position()))
}

async fn move_cursors(
    tx: &mut Session,
    moves: Vec<(&Feed, CursorRow, LogPosition)>,
    now: Millis,
) -> Result<()> {
    let (mut rows, mut all_changes) = (Vec::new(), Vec::new());
    for (feed, mut row, LogPosition { offset, bytes }) in moves {
        let mut cursor = Cursor::new(feed.mode, row.progress, row.state);
        let seek_count =
            tx.run_cursor_operation(row.id, &mut cursor, |it| it.seek(offset, bytes, now)).await?;
        let changes = cursor.take_changes().ok_or(StoreError::Damaged("cursor"))?;
        (row.progress, row.state, row.revision) =
            (changes.progress, changes.state.clone(), next_serial(row.revision, now));
        if row.progress.dead > 0 {
            tx.detach_dead_letters(row.id, offset, seek_count).await?;
        }
        all_changes.push((row.id, changes));
        rows.push(row);
    }
    tx.delete_all_lanes(&Vec::from_iter(rows.iter().map(|row| row.id))).await?;
    tx.update_delivery_state(&all_changes).await?;
    Ok(tx.upsert_cursors(&rows).await?)
}

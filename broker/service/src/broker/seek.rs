//! Moving a group to another place in its topics.

use std::collections::BTreeSet;

use rowmq_api::{Deed, Kind, Moved, Name, Object, Position, Seek};
use rowmq_commit::{Result, transact};
use rowmq_engine::{Cursor, Offset, Progress, next_serial};
use rowmq_store::{CursorRow, Error as StoreError, Feed, Partition, Session};

use super::{Broker, Caller, publish::rounded_up, rules, wiring::Wiring};

impl Broker {
    /// All of the group's cursors move in one commit.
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
            let mut wiring = Wiring::lock(tx, snapshot.now, topics.cloned().collect()).await?;
            let mut ids: Vec<_> = group.cursors().collect();
            ids.sort_unstable();
            for row in tx.lock_cursors(ids).await? {
                if let Some((feed, partition)) =
                    group.feed_of(row.id).zip(wiring.partition(row.partition))
                {
                    let target = locate(tx, partition, seek.to).await?;
                    rules::check_seek(
                        snapshot.topic(&feed.topic)?,
                        feed.mode,
                        partition.id,
                        target.0,
                    )?;
                    count(&mut moved, &row.progress, partition, target.0);
                    move_cursor(tx, feed, row, target, snapshot.now).await?;
                    Wiring::unarchive(tx, partition, target.0).await?;
                }
            }
            wiring.save(tx).await?;
            let mut entry = self.entry(caller, Deed::Seek, Object::Group, name);
            entry.detail =
                format!("{}; backlog: {} → {}", seek.to, moved.backlog_before, moved.backlog_after);
            tx.audit(entry).await?;
            Ok(moved)
        })
        .await?;
        self.dispatcher.stir(vec![name.clone()]);
        Ok(moved)
    }

    async fn preview_seek(&self, caller: &Caller, name: &Name, to: Position) -> Result<Moved> {
        let (_turn, mut session, snapshot) = self.storage.browse().await?;
        caller.scope(&snapshot.catalog)?.check(&snapshot.catalog, Kind::Group, name)?;
        let group = snapshot.group(name)?;
        let surveys = session.survey(group.cursors().collect()).await?;
        let ids = BTreeSet::from_iter(surveys.iter().map(|survey| survey.partition));
        let mut moved = Moved::default();
        for partition in session.partitions(Vec::from_iter(ids)).await? {
            let (offset, _) = locate(&mut session, &partition, to).await?;
            for survey in surveys.iter().filter(|survey| survey.partition == partition.id) {
                if let Some(feed) = group.feed_of(survey.cursor) {
                    rules::check_seek(
                        snapshot.topic(&feed.topic)?,
                        feed.mode,
                        partition.id,
                        offset,
                    )?;
                }
                count(&mut moved, &survey.progress, &partition, offset);
            }
        }
        Ok(moved)
    }
}

fn count(moved: &mut Moved, progress: &Progress, partition: &Partition, target: Offset) {
    moved.backlog_before += progress.backlog(partition.head).max(0).unsigned_abs();
    moved.backlog_after += (partition.head - target).unsigned_abs();
}

/// The offset of `position`, and the bytes before it.
async fn locate(
    tx: &mut Session,
    partition: &Partition,
    position: Position,
) -> Result<(Offset, i64)> {
    let head = (partition.head, partition.head_bytes);
    let time = match position {
        Position::Earliest => return Ok((partition.tail, partition.tail_bytes)),
        Position::Time(time) => rounded_up(time),
        _ => return Ok(head),
    };
    Ok(tx.first_since(partition.id, partition.tail..partition.head, time).await?.unwrap_or(head))
}

async fn move_cursor(
    tx: &mut Session,
    feed: &Feed,
    mut row: CursorRow,
    (offset, bytes): (Offset, i64),
    now: i64,
) -> Result<()> {
    let mut cursor = Cursor::new(feed.mode, row.progress, row.ledger);
    let seeks = tx.drive(row.id, &mut cursor, |it| it.seek(offset, bytes, now)).await?;
    let changes = cursor.take_changes().ok_or(StoreError::Damaged("cursor"))?;
    (row.progress, row.ledger, row.revision) =
        (changes.progress, changes.ledger.clone(), next_serial(row.revision, now));
    tx.clear_lanes(row.id).await?;
    tx.detach_dead_letters(row.id, offset, seeks).await?;
    tx.save_exceptions(&[(row.id, changes)]).await?;
    Ok(tx.save_cursors(&[row]).await?)
}

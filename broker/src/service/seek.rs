//! Moving a group to another place in its topics.

use rowmq_api::{Name, Position};
use rowmq_engine::{Cursor, Offset, next_serial};
use rowmq_store::{CursorRow, Error as StoreError, Feed, Partition, Session};

use super::{Broker, publish::rounded_up, wiring::Wiring};
use crate::{failure::Result, storage::transact};

impl Broker {
    /// All of the group's cursors move in one commit.
    pub async fn seek(&self, name: &Name, to: Position) -> Result<()> {
        transact!(self.storage, |tx| {
            let snapshot = self.storage.snapshot(tx).await?;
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
                    let target = locate(tx, partition, to).await?;
                    move_cursor(tx, feed, row, target, snapshot.now).await?;
                    Wiring::unarchive(tx, partition, target.0).await?;
                }
            }
            wiring.save(tx).await
        })
        .await?;
        self.dispatcher.stir(vec![name.clone()]);
        Ok(())
    }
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

//! Messages that wait outside the log until they are due.

use rowmq_api::MessageId;
use rowmq_engine::{Millis, NEVER};

use super::within_read_limit;
use crate::{
    Partition, PartitionId, Record, Result, Session, Stored,
    sql::{Row, Sql, Table, values},
};

pub(super) const DELAYED: Table = Table {
    name: "rowmq_delayed",
    key: "partition_id, due_at, id",
    rest: "size, published_at, record",
};

/// The most messages that fall due in one partition in one transaction.
const STEP: usize = 2000;

#[derive(Clone, Debug)]
pub struct Delayed {
    pub partition: PartitionId,
    pub due_at: Millis,
    pub message: Stored,
}

/// Reads the columns `id, published_at, record`.
pub(super) fn read_stored(row: &mut Row) -> Result<Stored> {
    let (id, published_at) = (MessageId(row.int()?), row.int()?);
    Ok(Stored { id, published_at, record: Record::from_bytes(row.bytes()?)? })
}

impl Session {
    pub async fn delay(&mut self, delayed: &[Delayed]) -> Result<()> {
        let row = |Delayed { partition, due_at, message }: &Delayed| {
            let Stored { id, published_at, record } = message;
            let bytes = record.bytes();
            values![*partition, *due_at, id.0, bytes.len() as i64, *published_at, bytes.clone()]
        };
        self.insert(&DELAYED, delayed.iter().map(row).collect()).await
    }

    pub async fn delayed(&mut self, ids: &[MessageId]) -> Result<Vec<Delayed>> {
        let sql = "SELECT partition_id, due_at, id, published_at, record FROM rowmq_delayed \
                   WHERE id IN (?...)";
        let read = |row: &mut Row| {
            Ok(Delayed { partition: row.int()?, due_at: row.int()?, message: read_stored(row)? })
        };
        self.query(Sql::new(sql, vec![]).list(ids.iter().map(|id| id.0)), read).await
    }

    /// A partition's next delayed messages, by due time and id. Only an empty answer means the end.
    pub async fn delayed_after(
        &mut self,
        partition: PartitionId,
        (due_at, id): (Millis, i64),
        limit: usize,
    ) -> Result<Vec<Delayed>> {
        let sql = "SELECT id, size FROM rowmq_delayed \
                   WHERE partition_id = ? AND due_at >= ? AND (due_at > ? OR id > ?) \
                   ORDER BY due_at, id LIMIT ?";
        let sql = Sql::new(sql, values![partition, due_at, due_at, id, limit as i64]);
        let mut next = self.query(sql, |row| Ok((MessageId(row.int()?), row.int()?))).await?;
        next.truncate(within_read_limit(next.iter().map(|(_, size)| *size)));
        let ids: Vec<_> = next.into_iter().map(|(id, _)| id).collect();
        let mut delayed = self.delayed(&ids).await?;
        delayed.sort_by_key(|it| (it.due_at, it.message.id));
        Ok(delayed)
    }

    /// Puts `new` in the place of `old` in a locked partition, and updates its figures.
    pub async fn replace_delayed(
        &mut self,
        partition: &mut Partition,
        old: &[Delayed],
        new: &[Delayed],
    ) -> Result<()> {
        let ids = old.iter().map(|old| old.message.id.0);
        self.change(DELAYED.delete("id IN (?...)", vec![]).list(ids)).await?;
        let bytes = |all: &[Delayed]| all.iter().map(|it| it.message.record.size()).sum::<i64>();
        partition.delayed_count += new.len() as i64 - old.len() as i64;
        partition.delayed_bytes += bytes(new) - bytes(old);
        partition.due_at = new.iter().map(|new| new.due_at).fold(partition.due_at, Millis::min);
        self.delay(new).await
    }

    /// Removes and returns the first due messages of a locked partition, and updates its figures.
    pub async fn take_due(
        &mut self,
        partition: &mut Partition,
        now: Millis,
    ) -> Result<Vec<Stored>> {
        // The lower bounds skip index entries that are deleted and not yet cleaned up.
        let (id, since) = (partition.id, partition.due_at);
        let sql = format!(
            "SELECT due_at, id, size FROM rowmq_delayed \
             WHERE partition_id = ? AND due_at >= ? AND due_at <= ? ORDER BY due_at, id LIMIT {STEP}"
        );
        let read = |row: &mut Row| Ok((row.int()?, row.int()?, row.int()?));
        let mut due = self.query(Sql::new(sql, values![id, since, now]), read).await?;
        due.truncate(within_read_limit(due.iter().map(|(_, _, size)| *size)));
        let (until, last_id, _) = due.last().copied().unwrap_or((since, 0, 0));

        let taken = "partition_id = ? AND due_at >= ? AND due_at <= ? AND (due_at < ? OR id <= ?)";
        let bounds = values![id, since, until, until, last_id];
        let sql = format!(
            "SELECT id, published_at, record FROM rowmq_delayed WHERE {taken} ORDER BY due_at, id"
        );
        let messages = self.query(Sql::new(sql, bounds.clone()), read_stored).await?;
        self.change(DELAYED.delete(taken, bounds)).await?;

        let sql = "SELECT due_at FROM rowmq_delayed WHERE partition_id = ? AND due_at >= ? \
                   ORDER BY due_at LIMIT 1";
        partition.due_at =
            self.first(Sql::new(sql, values![id, until]), Row::int).await?.unwrap_or(NEVER);
        partition.delayed_count -= messages.len() as i64;
        partition.delayed_bytes -=
            messages.iter().map(|message| message.record.size()).sum::<i64>();
        Ok(messages)
    }
}

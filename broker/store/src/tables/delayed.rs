//! Messages that wait outside the log until they are due.

use rowmq_api::MessageId;
use rowmq_engine::{Millis, NEVER};

use super::{READ_BYTES, within_read_limit};
use crate::{
    Partition, PartitionId, Record, Result, Session, Stored,
    sql::{Row, Sql, Table, values},
};

pub(super) const DELAYED: Table = Table {
    name: "rowmq_delayed",
    key: "partition_id, due_at, id",
    rest: "arrival, size, published_at, record",
};

/// The most messages that fall due in one partition in one step.
const STEP: usize = 2000;

#[derive(Clone, Debug)]
pub struct Delayed {
    pub partition: PartitionId,
    pub due_at: Millis,
    /// Orders the messages of one due time. It is 0 if a broker of 0.1.0 stored the message.
    pub arrival: i64,
    pub message: Stored,
}

impl Delayed {
    /// Its due time, its arrival and its id. A partition's messages join the log in this order.
    pub fn position(&self) -> (Millis, i64, i64) {
        (self.due_at, self.arrival, self.message.id.0)
    }
}

/// Reads the columns `id, published_at, record`.
pub(super) fn read_stored(row: &mut Row) -> Result<Stored> {
    let (id, published_at) = (MessageId(row.int()?), row.int()?);
    Ok(Stored { id, published_at, record: Record::from_bytes(row.bytes()?)? })
}

impl Session {
    pub async fn delay(&mut self, delayed: &[Delayed]) -> Result<()> {
        let row = |Delayed { partition, due_at, arrival, message }: &Delayed| {
            let Stored { id, published_at, record } = message;
            let (size, bytes) = (record.bytes().len() as i64, record.bytes().clone());
            values![*partition, *due_at, id.0, *arrival, size, *published_at, bytes]
        };
        self.insert(&DELAYED, delayed.iter().map(row).collect()).await
    }

    /// Those of `ids` that are delayed, by their position.
    pub async fn delayed(&mut self, ids: &[MessageId]) -> Result<Vec<Delayed>> {
        let sql = "SELECT partition_id, due_at, arrival, id, published_at, record \
                   FROM rowmq_delayed WHERE id IN (?...)";
        let read = |row: &mut Row| {
            let (partition, due_at, arrival) = (row.int()?, row.int()?, row.int()?);
            Ok(Delayed { partition, due_at, arrival, message: read_stored(row)? })
        };
        let sql = Sql::new(sql, vec![]).list(ids.iter().map(|id| id.0));
        let mut delayed = self.query(sql, read).await?;
        delayed.sort_unstable_by_key(Delayed::position);
        Ok(delayed)
    }

    /// A partition's next delayed messages after a position. Only an empty answer means the end.
    pub async fn delayed_after(
        &mut self,
        partition: PartitionId,
        (due_at, arrival, id): (Millis, i64, i64),
        limit: usize,
    ) -> Result<Vec<Delayed>> {
        let sql = "SELECT id, size FROM rowmq_delayed WHERE partition_id = ? AND due_at >= ? \
                   AND (due_at > ? OR arrival > ? OR (arrival = ? AND id > ?)) \
                   ORDER BY due_at, arrival, id LIMIT ?";
        let values = values![partition, due_at, due_at, arrival, arrival, id, limit as i64];
        let mut next = self.query(Sql::new(sql, values), read_id_and_size).await?;
        next.truncate(within_read_limit(next.iter().map(|(_, size)| *size)));
        let ids: Vec<_> = next.into_iter().map(|(id, _)| id).collect();
        self.delayed(&ids).await
    }

    /// Puts `new` in the place of `old` in a locked partition, and updates its figures.
    pub async fn replace_delayed(
        &mut self,
        partition: &mut Partition,
        old: &[Delayed],
        new: &[Delayed],
    ) -> Result<()> {
        let ids = old.iter().map(|old| old.message.id.0).collect();
        self.delete_by_message_id(&DELAYED, ids).await?;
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
        let mut due = self.list_due(partition, now, STEP).await?;
        due.truncate(within_read_limit(due.iter().map(|(_, size)| *size)));
        self.take_delayed(partition, due).await
    }

    /// The same for at most `count` messages and `bytes` bytes, even if that is no message at all.
    pub async fn take_due_within(
        &mut self,
        partition: &mut Partition,
        now: Millis,
        count: usize,
        bytes: i64,
    ) -> Result<Vec<Stored>> {
        let mut room = bytes.min(2 * READ_BYTES);
        let fits = |(_, size): &(MessageId, i64)| {
            room -= size;
            room >= 0
        };
        let due = self.list_due(partition, now, count).await?.into_iter().take_while(fits);
        let due = due.collect();
        self.take_delayed(partition, due).await
    }

    async fn list_due(
        &mut self,
        partition: &Partition,
        now: Millis,
        limit: usize,
    ) -> Result<Vec<(MessageId, i64)>> {
        // The lower bound skips index entries that are deleted and not yet cleaned up.
        let sql = "SELECT id, size FROM rowmq_delayed \
                   WHERE partition_id = ? AND due_at >= ? AND due_at <= ? \
                   ORDER BY due_at, arrival, id LIMIT ?";
        let values = values![partition.id, partition.due_at, now, limit as i64];
        self.query(Sql::new(sql, values), read_id_and_size).await
    }

    /// `first` must be the partition's first delayed messages.
    async fn take_delayed(
        &mut self,
        partition: &mut Partition,
        first: Vec<(MessageId, i64)>,
    ) -> Result<Vec<Stored>> {
        let ids: Vec<_> = first.into_iter().map(|(id, _)| id).collect();
        let taken = self.delayed(&ids).await?;
        self.replace_delayed(partition, &taken, &[]).await?;
        let since = taken.last().map_or(partition.due_at, |last| last.due_at);
        let sql = "SELECT due_at FROM rowmq_delayed WHERE partition_id = ? AND due_at >= ? \
                   ORDER BY due_at LIMIT 1";
        let next = self.first(Sql::new(sql, values![partition.id, since]), Row::int).await?;
        partition.due_at = next.unwrap_or(NEVER);
        Ok(taken.into_iter().map(|delayed| delayed.message).collect())
    }
}

fn read_id_and_size(row: &mut Row) -> Result<(MessageId, i64)> {
    Ok((MessageId(row.int()?), row.int()?))
}

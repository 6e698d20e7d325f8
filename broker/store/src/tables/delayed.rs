//! Messages that wait outside the log until they are due.

use rowmq_api::MessageId;
use rowmq_engine::Millis;

use super::{READ_BYTES, count_within_read_limit};
use crate::{
    Partition, PartitionId, Record, Result, Session, StoredMessage,
    sql::{Row, Sql, Table, values},
};

pub(super) const DELAYED: Table = Table {
    name: "rowmq_delayed",
    key: "partition_id, due_at, id",
    rest: "arrival, size, published_at, record",
};

/// The most due messages that one call takes from a partition.
const MAX_TAKEN: usize = 2000;

#[derive(Clone, Debug)]
pub struct DelayedMessage {
    pub partition: PartitionId,
    pub due_at: Millis,
    /// Orders the messages that have the same due time. It is 0 if release 0.1.0 stored the
    /// message.
    pub arrival: i64,
    pub message: StoredMessage,
}

/// A partition's delayed messages are appended to its log in the order of their positions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DelayedPosition {
    pub due_at: Millis,
    pub arrival: i64,
    pub id: MessageId,
}

impl DelayedPosition {
    /// The position before all delayed messages.
    pub const START: Self = Self::before(Millis(0));

    /// The position before the first message that is due at `due_at`.
    pub const fn before(due_at: Millis) -> Self {
        Self { due_at, arrival: 0, id: MessageId(0) }
    }
}

impl DelayedMessage {
    pub fn position(&self) -> DelayedPosition {
        DelayedPosition { due_at: self.due_at, arrival: self.arrival, id: self.message.id }
    }
}

/// Reads the columns `id, published_at, record`.
pub(super) fn read_message(row: &mut Row) -> Result<StoredMessage> {
    let (id, published_at) = (row.int()?, row.int()?);
    Ok(StoredMessage { id, published_at, record: Record::from_bytes(row.bytes()?)? })
}

impl Session {
    pub async fn insert_delayed(&mut self, delayed: &[DelayedMessage]) -> Result<()> {
        let row = |DelayedMessage { partition, due_at, arrival, message }: &DelayedMessage| {
            let StoredMessage { id, published_at, record } = message;
            let (size, bytes) = (record.bytes().len() as i64, record.bytes().clone());
            values![*partition, *due_at, *id, *arrival, size, *published_at, bytes]
        };
        self.insert(&DELAYED, delayed.iter().map(row).collect()).await
    }

    /// The delayed messages among `ids`, by position.
    pub async fn list_delayed(&mut self, ids: &[MessageId]) -> Result<Vec<DelayedMessage>> {
        let sql = "SELECT partition_id, due_at, arrival, id, published_at, record \
                   FROM rowmq_delayed WHERE id IN (?...)";
        let read = |row: &mut Row| {
            let (partition, due_at, arrival) = (row.int()?, row.int()?, row.int()?);
            Ok(DelayedMessage { partition, due_at, arrival, message: read_message(row)? })
        };
        let sql =
            self.through_shards(&DELAYED, Sql::new(sql, vec![]).with_list(ids.iter().copied()));
        let mut delayed = self.query(sql, read).await?;
        delayed.sort_unstable_by_key(DelayedMessage::position);
        Ok(delayed)
    }

    /// A partition's next delayed messages after a position. Large messages shorten the result, so
    /// only an empty result means the end.
    pub async fn list_delayed_after(
        &mut self,
        partition: PartitionId,
        after: DelayedPosition,
        limit: usize,
    ) -> Result<Vec<DelayedMessage>> {
        let DelayedPosition { due_at, arrival, id } = after;
        let sql = "SELECT id, size FROM rowmq_delayed WHERE partition_id = ? AND due_at >= ? \
                   AND (due_at > ? OR arrival > ? OR (arrival = ? AND id > ?)) \
                   ORDER BY due_at, arrival, id LIMIT ?";
        let values = values![partition, due_at, due_at, arrival, arrival, id, limit as i64];
        let mut next = self.query(Sql::new(sql, values), read_id_and_size).await?;
        next.truncate(count_within_read_limit(next.iter().map(|(_, size)| *size)));
        let ids: Vec<_> = next.into_iter().map(|(id, _)| id).collect();
        self.list_delayed(&ids).await
    }

    /// Replaces `old` with `new` in a locked partition. Updates the counts and the due time in
    /// `partition`, which the caller stores.
    pub async fn replace_delayed(
        &mut self,
        partition: &mut Partition,
        old: &[DelayedMessage],
        new: &[DelayedMessage],
    ) -> Result<()> {
        let ids = old.iter().map(|old| old.message.id).collect();
        self.delete_by_message_id(&DELAYED, ids).await?;
        let bytes =
            |all: &[DelayedMessage]| all.iter().map(|it| it.message.record.size()).sum::<i64>();
        partition.delayed_count += new.len() as i64 - old.len() as i64;
        partition.delayed_bytes += bytes(new) - bytes(old);
        partition.due_at = new.iter().map(|new| new.due_at).fold(partition.due_at, Millis::min);
        self.insert_delayed(new).await
    }

    /// Deletes and returns the first due messages of a locked partition. Updates `partition`, which
    /// the caller stores.
    pub async fn take_due_delayed(
        &mut self,
        partition: &mut Partition,
        now: Millis,
    ) -> Result<Vec<StoredMessage>> {
        let mut due = self.list_due_delayed(partition, now, MAX_TAKEN).await?;
        due.truncate(count_within_read_limit(due.iter().map(|(_, size)| *size)));
        self.take_delayed(partition, due).await
    }

    /// Like [`Self::take_due_delayed`], for at most `count` messages and `bytes` bytes. Takes
    /// nothing if the first message is too large.
    pub async fn take_due_delayed_within(
        &mut self,
        partition: &mut Partition,
        now: Millis,
        count: usize,
        bytes: i64,
    ) -> Result<Vec<StoredMessage>> {
        let mut free_bytes = bytes.min(2 * READ_BYTES);
        let fits = |(_, size): &(MessageId, i64)| {
            free_bytes -= size;
            free_bytes >= 0
        };
        let due = self.list_due_delayed(partition, now, count).await?.into_iter().take_while(fits);
        let due = due.collect();
        self.take_delayed(partition, due).await
    }

    async fn list_due_delayed(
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

    /// Deletes and returns `first`, which must be the partition's first delayed messages.
    async fn take_delayed(
        &mut self,
        partition: &mut Partition,
        first: Vec<(MessageId, i64)>,
    ) -> Result<Vec<StoredMessage>> {
        let ids: Vec<_> = first.into_iter().map(|(id, _)| id).collect();
        let taken = self.list_delayed(&ids).await?;
        self.replace_delayed(partition, &taken, &[]).await?;
        let since = taken.last().map_or(partition.due_at, |last| last.due_at);
        let sql = "SELECT due_at FROM rowmq_delayed WHERE partition_id = ? AND due_at >= ? \
                   ORDER BY due_at LIMIT 1";
        let next = self.query_first(Sql::new(sql, values![partition.id, since]), Row::int).await?;
        partition.due_at = next.unwrap_or(Millis::NEVER);
        Ok(taken.into_iter().map(|delayed| delayed.message).collect())
    }
}

fn read_id_and_size(row: &mut Row) -> Result<(MessageId, i64)> {
    Ok((row.int()?, row.int()?))
}

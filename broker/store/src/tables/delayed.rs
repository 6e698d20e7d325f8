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
            values![*partition, *due_at, id.0, record.size(), *published_at, record.bytes().clone()]
        };
        self.insert(&DELAYED, delayed.iter().map(row).collect()).await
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

//! Finding a message in the log by its id.

use std::ops::Range;

use rowmq_api::MessageId;
use rowmq_engine::Offset;

use crate::{
    EncodedLogRow, PartitionId, Result, Session,
    sql::{Row, Sql, Table, values},
};

pub(super) const LOCATORS: Table = Table {
    name: "rowmq_locators",
    key: "first_id",
    rest: "partition_id, first_offset, end_offset",
};

impl Session {
    /// Indexes the runs of ids in `rows`. A row with only one run needs no locator, because the
    /// log's own index on `first_id` finds it.
    pub(super) async fn insert_locators(&mut self, rows: &[EncodedLogRow]) -> Result<()> {
        let mut locators = Vec::new();
        for row in rows.iter().filter(|row| row.id_runs.len() > 1) {
            let id_runs = row.id_runs.iter();
            locators
                .extend(id_runs.map(|(id, run)| values![*id, row.partition, run.start, run.end]));
        }
        self.insert(&LOCATORS, locators).await
    }

    /// Where the message is in the log. The position may be below the partition's tail, in rows
    /// that are not deleted yet.
    pub async fn locate_message(&mut self, id: MessageId) -> Result<Option<(PartitionId, Offset)>> {
        let nearest = |table| {
            format!(
                "SELECT * FROM (SELECT first_id, partition_id, first_offset, end_offset FROM {table} \
                 WHERE first_id > 0 AND first_id <= ? ORDER BY first_id DESC LIMIT 1) nearest"
            )
        };
        // Use one statement. With two, a row that is being compacted could be missed in both
        // tables.
        let sql = format!("{} UNION ALL {}", nearest("rowmq_segments"), nearest(LOCATORS.name));
        let read = |row: &mut Row| {
            let (first_id, partition): (MessageId, _) = (row.int()?, row.int()?);
            let offsets: Range<Offset> = row.int()?..row.int()?;
            let distance = id.0 - first_id.0;
            Ok((distance < offsets.end - offsets.start)
                .then(|| (partition, offsets.start + distance)))
        };
        Ok(self.query(Sql::new(sql, values![id, id]), read).await?.into_iter().flatten().next())
    }
}

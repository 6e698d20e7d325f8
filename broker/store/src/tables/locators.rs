//! Finding a message in the log by its id.

use rowmq_api::MessageId;
use rowmq_engine::Offset;

use crate::{
    Packed, PartitionId, Result, Session,
    sql::{Row, Sql, Table, values},
};

pub(super) const LOCATORS: Table = Table {
    name: "rowmq_locators",
    key: "first_id",
    rest: "partition_id, first_offset, end_offset",
};

impl Session {
    /// A row whose ids make one run is found by its own index, and costs nothing here.
    pub(super) async fn save_locators(&mut self, rows: &[Packed]) -> Result<()> {
        let mut locators = Vec::new();
        for row in rows.iter().filter(|row| row.runs.len() > 1) {
            let runs = row.runs.iter();
            locators.extend(runs.map(|(id, run)| values![id.0, row.partition, run.start, run.end]));
        }
        self.insert(&LOCATORS, locators).await
    }

    /// Where the message is, or was until lately.
    pub async fn locate(&mut self, id: MessageId) -> Result<Option<(PartitionId, Offset)>> {
        let nearest = |table| {
            format!(
                "SELECT * FROM (SELECT first_id, partition_id, first_offset, end_offset FROM {table} \
                 WHERE first_id > 0 AND first_id <= ? ORDER BY first_id DESC LIMIT 1) nearest"
            )
        };
        // One statement, or a row that is being compacted could be missed in both tables.
        let sql = format!("{} UNION ALL {}", nearest("rowmq_segments"), nearest(LOCATORS.name));
        let read = |row: &mut Row| {
            let (distance, partition, offsets) =
                (id.0 - row.int()?, row.int()?, row.int()?..row.int()?);
            Ok((distance < offsets.end - offsets.start)
                .then(|| (partition, offsets.start + distance)))
        };
        Ok(self.query(Sql::new(sql, values![id.0, id.0]), read).await?.into_iter().flatten().next())
    }
}

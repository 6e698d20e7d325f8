//! Finding a message in the log by its id.

use std::ops::Range;

use rowmq_api::MessageId;
use rowmq_engine::Offset;

use crate::{
    EncodedLogRow, PartitionId, Result, Session,
    sharded_indexes::SEGMENTS_BY_ID,
    sql::{Row, SHARDS, Sql, Table, values},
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
        let nearest = |hint: &str, rows: &str, condition: &str| {
            format!(
                "SELECT * FROM (SELECT {hint} first_id, partition_id, first_offset, end_offset \
                 FROM {rows} WHERE {condition} first_id > 0 AND first_id <= ? \
                 ORDER BY first_id DESC LIMIT 1) nearest"
            )
        };
        let mut segments = "rowmq_segments".to_owned();
        if self.is_tidb() {
            let (hint, shard) = (SEGMENTS_BY_ID.hint(), SEGMENTS_BY_ID.shard());
            let shards =
                (0..SHARDS).map(|it| nearest(&hint, &segments, &format!("{shard} = {it} AND")));
            segments = format!("({}) shards", Vec::from_iter(shards).join(" UNION ALL "));
        }
        // Use one statement. With two, a row that is being compacted could be missed in both
        // tables.
        let sql = [&segments, LOCATORS.name].map(|rows| nearest("", rows, "")).join(" UNION ALL ");
        let values = vec![id.into(); sql.matches('?').count()];
        let read = |row: &mut Row| {
            let (first_id, partition): (MessageId, _) = (row.int()?, row.int()?);
            let offsets: Range<Offset> = row.int()?..row.int()?;
            let distance = id.0 - first_id.0;
            Ok((distance < offsets.end - offsets.start)
                .then(|| (partition, offsets.start + distance)))
        };
        Ok(self.query(Sql::new(sql, values), read).await?.into_iter().flatten().next())
    }
}

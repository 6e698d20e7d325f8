//! Copies of messages that a group is being given again. A copy does not depend on the log, which may
//! have dropped the message.

use rowmq_engine::Offset;

use super::{by_index::KeyRange, dead_letters::DETACHED_OFFSETS, delayed::read_message};
use crate::{
    CursorId, Result, Session, StoredMessage,
    sql::{Row, Sql, Table, values},
};

pub(super) const REPLAYS: Table = Table {
    name: "rowmq_replays",
    key: "cursor_id, log_offset",
    rest: "id, size, published_at, record",
};

const REPLAYS_OF_CURSOR: KeyRange = KeyRange {
    table: &REPLAYS,
    prefix: "cursor_id = ?",
    column: "log_offset",
    postgres_type: "BIGINT",
};

impl Session {
    pub async fn upsert_replays(
        &mut self,
        cursor: CursorId,
        replays: &[(Offset, StoredMessage)],
    ) -> Result<()> {
        let row =
            |(offset, StoredMessage { id, published_at, record }): &(Offset, StoredMessage)| {
                let bytes = record.bytes();
                values![cursor, *offset, *id, bytes.len() as i64, *published_at, bytes.clone()]
            };
        self.upsert(&REPLAYS, replays.iter().map(row).collect()).await
    }

    pub async fn list_replays(
        &mut self,
        cursor: CursorId,
        offsets: Vec<Offset>,
    ) -> Result<Vec<(Offset, StoredMessage)>> {
        if offsets.is_empty() {
            return Ok(Vec::new());
        }
        let columns = "log_offset, id, published_at, record";
        let sql =
            self.select_listed(&REPLAYS_OF_CURSOR, columns, values![cursor]).with_list(offsets);
        self.query(sql, |row| Ok((row.int()?, read_message(row)?))).await
    }

    /// How many of a cursor's replays are copies of messages below `offset`.
    pub async fn count_replays_below(&mut self, cursor: CursorId, offset: Offset) -> Result<i64> {
        let sql = format!(
            "SELECT COUNT(*) FROM rowmq_replays WHERE cursor_id = ? AND log_offset % {DETACHED_OFFSETS} < ?"
        );
        Ok(self.query_first(Sql::new(sql, values![cursor, offset]), Row::int).await?.unwrap_or(0))
    }

    pub async fn delete_replays(&mut self, cursor: CursorId, offsets: Vec<Offset>) -> Result<()> {
        if offsets.is_empty() {
            return Ok(());
        }
        let sql = self.delete_listed(&REPLAYS_OF_CURSOR, values![cursor]).with_list(offsets);
        self.delete(sql).await
    }
}

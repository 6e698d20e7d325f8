//! Copies of messages that a group is being given again. A copy does not depend on the log, which may
//! have dropped the message.

use rowmq_engine::Offset;

use super::{dead_letters::AT_OFFSETS, delayed::read_message};
use crate::{
    CursorId, Result, Session, StoredMessage,
    sql::{Sql, Table, values},
};

pub(super) const REPLAYS: Table = Table {
    name: "rowmq_replays",
    key: "cursor_id, log_offset",
    rest: "id, size, published_at, record",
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
        let sql = format!(
            "SELECT log_offset, id, published_at, record FROM rowmq_replays WHERE {AT_OFFSETS}"
        );
        let sql = Sql::new(sql, values![cursor]).with_list(offsets);
        self.query(sql, |row| Ok((row.int()?, read_message(row)?))).await
    }

    pub async fn delete_replays(&mut self, cursor: CursorId, offsets: Vec<Offset>) -> Result<()> {
        self.delete(REPLAYS.delete(AT_OFFSETS, values![cursor]).with_list(offsets)).await
    }
}

//! Messages that a group has given up on. A dead letter holds a copy of its message, so that it
//! does not keep the log from being deleted.

use rowmq_api::MessageId;
use rowmq_engine::{Millis, Offset};

use super::{count_within_read_limit, delayed::read_message};
use crate::{
    CursorId, Result, Session, StoredMessage,
    encoding::{decode, encode},
    sql::{Row, Sql, Table, Value, values},
};

pub(super) const DEAD_LETTERS: Table = Table {
    name: "rowmq_dead_letters",
    key: "cursor_id, log_offset",
    rest: "id, size, published_at, dead_at, attempts, reason, record",
};

pub(super) const AT_OFFSETS: &str = "cursor_id = ? AND log_offset IN (?...)";
/// The offsets of detached dead letters are shifted by a multiple of this. No log gets this long.
pub(super) const DETACHED_OFFSETS: i64 = 1 << 42;

#[derive(Clone, Debug)]
pub struct DeadLetterRow {
    pub offset: Offset,
    pub dead_at: Millis,
    pub attempts: u32,
    pub reason: Option<String>,
    pub message: StoredMessage,
}

impl DeadLetterRow {
    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self {
            offset: row.int()?,
            dead_at: row.int()?,
            attempts: row.int::<i64>()? as u32,
            reason: decode("reason", row.slice()?)?,
            message: read_message(row)?,
        })
    }

    fn row(&self, cursor: CursorId) -> Result<Vec<Value>> {
        let StoredMessage { id, published_at, record } = &self.message;
        Ok(values![
            cursor,
            self.offset,
            *id,
            record.bytes().len() as i64,
            *published_at,
            self.dead_at,
            i64::from(self.attempts),
            encode("reason", &self.reason)?,
            record.bytes().clone(),
        ])
    }
}

/// A dead letter without its message.
#[derive(Clone, Debug)]
pub struct DeadLetterInfo {
    pub offset: Offset,
    pub id: MessageId,
    pub dead_at: Millis,
    pub attempts: u32,
    /// Empty if no reason was given.
    pub reason: String,
}

impl Session {
    /// Up to `limit` dead letters above `after`, by offset. Without `after`, the last dead letters
    /// in descending order.
    pub async fn list_dead_letter_infos(
        &mut self,
        cursor: CursorId,
        after: Option<Offset>,
        limit: i64,
    ) -> Result<Vec<DeadLetterInfo>> {
        let (after, order) = after.map_or((Offset(-1), "DESC"), |after| (after, "ASC"));
        let sql = format!(
            "SELECT log_offset, id, dead_at, attempts, reason FROM rowmq_dead_letters \
             WHERE cursor_id = ? AND log_offset > ? ORDER BY log_offset {order} LIMIT ?"
        );
        let read = |row: &mut Row| {
            Ok(DeadLetterInfo {
                offset: row.int()?,
                id: row.int()?,
                dead_at: row.int()?,
                attempts: row.int::<i64>()? as u32,
                reason: decode::<Option<String>>("reason", row.slice()?)?.unwrap_or_default(),
            })
        };
        self.query(Sql::new(sql, values![cursor, after, limit]), read).await
    }

    /// Stores dead letters of a locked cursor. A dead letter at the same offset is overwritten.
    pub async fn insert_dead_letters(
        &mut self,
        cursor: CursorId,
        dead_letters: &[DeadLetterRow],
    ) -> Result<()> {
        let rows = dead_letters.iter().map(|it| it.row(cursor)).collect::<Result<_>>()?;
        self.upsert(&DEAD_LETTERS, rows).await
    }

    /// Up to `limit` dead letters above `after`, by offset. With `ids`, only the dead letters of
    /// those messages.
    ///
    /// Large messages shorten the result, so only an empty result means the end.
    pub async fn list_dead_letters(
        &mut self,
        cursor: CursorId,
        after: Offset,
        ids: Option<&[MessageId]>,
        limit: usize,
    ) -> Result<Vec<DeadLetterRow>> {
        let above = "SELECT log_offset, size FROM rowmq_dead_letters WHERE cursor_id = ? AND log_offset > ?";
        let sql = match ids {
            None => Sql::new(
                format!("{above} ORDER BY log_offset LIMIT ?"),
                values![cursor, after, limit as i64],
            ),
            Some(ids) => Sql::new(format!("{above} AND id IN (?...)"), values![cursor, after])
                .with_list(ids.iter().copied()),
        };
        let mut found = self.query(sql, |row| Ok((row.int::<Offset>()?, row.int()?))).await?;
        found.sort_unstable();
        found.dedup();
        found.truncate(limit.min(count_within_read_limit(found.iter().map(|(_, size)| *size))));
        let sql = format!(
            "SELECT log_offset, dead_at, attempts, reason, id, published_at, record \
             FROM rowmq_dead_letters WHERE {AT_OFFSETS} ORDER BY log_offset"
        );
        let sql =
            Sql::new(sql, values![cursor]).with_list(found.into_iter().map(|(offset, _)| offset));
        self.query(sql, DeadLetterRow::read).await
    }

    /// Moves the dead letters from `offset` on to offsets that no log reaches, after a seek to
    /// `offset`.
    ///
    /// The seek delivers those messages again, and they may become dead letters again at their log
    /// offsets. `seek_count` gives each seek its own range of offsets.
    pub async fn detach_dead_letters(
        &mut self,
        cursor: CursorId,
        offset: Offset,
        seek_count: i64,
    ) -> Result<()> {
        let sql = "UPDATE rowmq_dead_letters SET log_offset = log_offset + ? \
                   WHERE cursor_id = ? AND log_offset >= ? AND log_offset < ?";
        let shift = (1 + seek_count % (1 << 20)) * DETACHED_OFFSETS;
        self.execute(Sql::new(sql, values![shift, cursor, offset, DETACHED_OFFSETS]))
            .await
            .map(drop)
    }

    /// Moves dead letters of a locked cursor to the replays, where deliveries find them.
    pub async fn move_dead_letters_to_replays(
        &mut self,
        cursor: CursorId,
        dead_letters: &[DeadLetterRow],
    ) -> Result<()> {
        let replays: Vec<_> =
            dead_letters.iter().map(|it| (it.offset, it.message.clone())).collect();
        self.upsert_replays(cursor, &replays).await?;
        self.delete_dead_letters(cursor, dead_letters.iter().map(|it| it.offset).collect()).await
    }

    /// The offsets of up to `limit` messages that became dead letters at or before `time`, oldest
    /// first.
    pub async fn list_old_dead_letter_offsets(
        &mut self,
        cursor: CursorId,
        time: Millis,
        limit: usize,
    ) -> Result<Vec<Offset>> {
        let sql = "SELECT log_offset FROM rowmq_dead_letters WHERE cursor_id = ? AND dead_at <= ? \
                   ORDER BY dead_at LIMIT ?";
        self.query(Sql::new(sql, values![cursor, time, limit as i64]), Row::int).await
    }

    /// Deletes dead letters of a locked cursor.
    pub async fn delete_dead_letters(
        &mut self,
        cursor: CursorId,
        offsets: Vec<Offset>,
    ) -> Result<()> {
        self.execute(DEAD_LETTERS.delete(AT_OFFSETS, values![cursor]).with_list(offsets))
            .await
            .map(drop)
    }
}

//! Dead letters and replays taken together: the copies of a message that a cursor has.

use rowmq_api::MessageId;
use rowmq_engine::{Millis, Offset};

use super::{
    dead_letters::{AT_OFFSETS, BEYOND, DEAD_LETTERS},
    delayed::read_stored,
    within_read_limit,
};
use crate::{
    CursorId, Result, Session, Stored,
    encoding::unpack,
    sql::{Row, Sql, values},
};

/// A copy, without its message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Copied {
    pub id: MessageId,
    pub cursor: CursorId,
    pub offset: Offset,
    /// When it died, after how many attempts and why. A replay has none.
    pub death: Option<(Millis, u32, Option<String>)>,
}

/// The offset in the log that a copy was made from, whatever seeks have done to its own.
pub fn home_of(offset: Offset) -> Offset {
    offset % BEYOND
}

impl Session {
    /// Every copy of these messages, in any cursor.
    pub async fn copies(&mut self, ids: &[MessageId]) -> Result<Vec<Copied>> {
        let place = |row: &mut Row| {
            Ok(Copied {
                id: MessageId(row.int()?),
                cursor: row.int()?,
                offset: row.int()?,
                death: None,
            })
        };
        let dead = |row: &mut Row| {
            let copied = place(row)?;
            let death = (row.int()?, row.int()? as u32, unpack("reason", row.slice()?)?);
            Ok(Copied { death: Some(death), ..copied })
        };
        let by_id = |sql| Sql::new(sql, vec![]).list(ids.iter().map(|id| id.0));
        let sql = "SELECT id, cursor_id, log_offset, dead_at, attempts, reason \
                   FROM rowmq_dead_letters WHERE id IN (?...)";
        let mut copies = self.query(by_id(sql), dead).await?;
        let sql = "SELECT id, cursor_id, log_offset FROM rowmq_replays WHERE id IN (?...)";
        copies.extend(self.query(by_id(sql), place).await?);
        Ok(copies)
    }

    /// A cursor's next copies above `after`, by offset. Only an empty answer means the end.
    pub async fn copies_after(
        &mut self,
        cursor: CursorId,
        after: Offset,
        limit: usize,
    ) -> Result<Vec<(Offset, Stored)>> {
        let mut found = Vec::new();
        for table in ["rowmq_dead_letters", "rowmq_replays"] {
            let sql = format!(
                "SELECT log_offset, size FROM {table} WHERE cursor_id = ? AND log_offset > ? \
                 ORDER BY log_offset LIMIT ?"
            );
            let sql = Sql::new(sql, values![cursor, after, limit as i64]);
            found.extend(self.query(sql, |row| Ok((row.int()?, row.int()?))).await?);
        }
        found.sort_unstable();
        found.truncate(limit.min(within_read_limit(found.iter().map(|(_, size)| *size))));
        self.copied_messages(cursor, found.into_iter().map(|(offset, _)| offset).collect()).await
    }

    /// Each of these messages that one of `cursors` has a copy of, with its offset in the log.
    pub async fn messages_with_copies(
        &mut self,
        ids: &[MessageId],
        cursors: &[CursorId],
    ) -> Result<Vec<(Offset, Stored)>> {
        let mut copies = self.copies(ids).await?;
        copies.retain(|copy| cursors.contains(&copy.cursor));
        copies.sort_by_key(|copy| (copy.id, copy.cursor));
        copies.dedup_by_key(|copy| copy.id);
        copies.sort_by_key(|copy| copy.cursor);
        let mut messages = Vec::new();
        for run in copies.chunk_by(|one, next| one.cursor == next.cursor) {
            let offsets = run.iter().map(|copy| copy.offset).collect();
            messages.extend(self.copied_messages(run[0].cursor, offsets).await?);
        }
        Ok(messages.into_iter().map(|(offset, message)| (home_of(offset), message)).collect())
    }

    /// By offset.
    pub async fn copied_messages(
        &mut self,
        cursor: CursorId,
        offsets: Vec<Offset>,
    ) -> Result<Vec<(Offset, Stored)>> {
        let sql = format!(
            "SELECT log_offset, id, published_at, record FROM rowmq_dead_letters WHERE {AT_OFFSETS}"
        );
        let sql = Sql::new(sql, values![cursor]).list(offsets.clone());
        let mut messages = self.query(sql, |row| Ok((row.int()?, read_stored(row)?))).await?;
        messages.extend(self.replays(cursor, offsets).await?);
        messages.sort_by_key(|(offset, _)| *offset);
        Ok(messages)
    }

    /// Some of the dead letters that died by `time`.
    pub async fn dead_before(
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
    pub async fn forget_dead(&mut self, cursor: CursorId, offsets: Vec<Offset>) -> Result<()> {
        self.change(DEAD_LETTERS.delete(AT_OFFSETS, values![cursor]).list(offsets)).await.map(drop)
    }
}

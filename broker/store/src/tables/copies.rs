//! Queries over dead letters and replays together. Both hold a cursor's own copy of a message.

use rowmq_api::MessageId;
use rowmq_engine::{Millis, Offset};

use super::{
    count_within_read_limit,
    dead_letters::{AT_OFFSETS, DETACHED_OFFSETS},
    delayed::read_message,
};
use crate::{
    CursorId, Result, Session, StoredMessage,
    encoding::decode,
    sql::{Row, Sql, values},
};

/// A dead letter or a replay, without its message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MessageCopy {
    pub id: MessageId,
    pub cursor: CursorId,
    pub offset: Offset,
    /// The length of its record.
    pub size: i64,
    /// `None` for a replay.
    pub dead_letter: Option<DeadLetterCause>,
}

/// When and why a message became a dead letter. The latest cause is the greatest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DeadLetterCause {
    pub dead_at: Millis,
    pub attempts: u32,
    pub reason: Option<String>,
}

/// The log offset that a copy was made from. The copy's own offset differs once a seek has detached
/// it.
pub fn original_offset(offset: Offset) -> Offset {
    Offset(offset.0 % DETACHED_OFFSETS)
}

impl Session {
    /// Every copy of these messages, in any cursor.
    pub async fn list_copies(&mut self, ids: &[MessageId]) -> Result<Vec<MessageCopy>> {
        let read_copy = |row: &mut Row| {
            Ok(MessageCopy {
                id: row.int()?,
                cursor: row.int()?,
                offset: row.int()?,
                size: row.int()?,
                dead_letter: None,
            })
        };
        let read_dead_letter = |row: &mut Row| {
            let copy = read_copy(row)?;
            let cause = DeadLetterCause {
                dead_at: row.int()?,
                attempts: row.int::<i64>()? as u32,
                reason: decode("reason", row.slice()?)?,
            };
            Ok(MessageCopy { dead_letter: Some(cause), ..copy })
        };
        let by_id = |sql| Sql::new(sql, vec![]).with_list(ids.iter().copied());
        let sql = "SELECT id, cursor_id, log_offset, size, dead_at, attempts, reason \
                   FROM rowmq_dead_letters WHERE id IN (?...)";
        let mut copies = self.query(by_id(sql), read_dead_letter).await?;
        let sql = "SELECT id, cursor_id, log_offset, size FROM rowmq_replays WHERE id IN (?...)";
        copies.extend(self.query(by_id(sql), read_copy).await?);
        Ok(copies)
    }

    /// The messages of a cursor's next copies above `after`, by offset. Large messages shorten the
    /// result, so only an empty result means the end.
    pub async fn list_copied_messages_after(
        &mut self,
        cursor: CursorId,
        after: Offset,
        limit: usize,
    ) -> Result<Vec<(Offset, StoredMessage)>> {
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
        found.truncate(limit.min(count_within_read_limit(found.iter().map(|(_, size)| *size))));
        self.list_copied_messages(cursor, found.into_iter().map(|(offset, _)| offset).collect())
            .await
    }

    /// Each of the messages `ids` that one of `cursors` has a copy of, with its offset in the log.
    pub async fn list_copied_messages_by_id(
        &mut self,
        ids: &[MessageId],
        cursors: &[CursorId],
    ) -> Result<Vec<(Offset, StoredMessage)>> {
        let mut copies = self.list_copies(ids).await?;
        copies.retain(|copy| cursors.contains(&copy.cursor));
        copies.sort_by_key(|copy| (copy.id, copy.cursor));
        copies.dedup_by_key(|copy| copy.id);
        copies.sort_by_key(|copy| copy.cursor);
        let mut messages = Vec::new();
        for run in copies.chunk_by(|previous, next| previous.cursor == next.cursor) {
            let offsets = run.iter().map(|copy| copy.offset).collect();
            messages.extend(self.list_copied_messages(run[0].cursor, offsets).await?);
        }
        Ok(messages
            .into_iter()
            .map(|(offset, message)| (original_offset(offset), message))
            .collect())
    }

    /// The messages of a cursor's copies at `offsets`, by offset.
    pub async fn list_copied_messages(
        &mut self,
        cursor: CursorId,
        offsets: Vec<Offset>,
    ) -> Result<Vec<(Offset, StoredMessage)>> {
        let sql = format!(
            "SELECT log_offset, id, published_at, record FROM rowmq_dead_letters WHERE {AT_OFFSETS}"
        );
        let sql = Sql::new(sql, values![cursor]).with_list(offsets.clone());
        let mut messages = self.query(sql, |row| Ok((row.int()?, read_message(row)?))).await?;
        messages.extend(self.list_replays(cursor, offsets).await?);
        messages.sort_by_key(|(offset, _)| *offset);
        Ok(messages)
    }
}

//! Reads of a cursor's delivery state that show the status of single messages. They take no lock.

use std::ops::RangeInclusive;

use rowmq_engine::{LaneId, Lease, Millis, Offset, PendingMessage, block_of};

use super::delivery_state::{LANES, LANES_BY_FLOOR};
use crate::{
    CursorId, Result, Session,
    encoding::decode,
    sql::{Row, Sql, values},
};

/// Only this many of the latest leases are read, because a message that is retried without limit
/// leaves leases without limit.
const MAX_LEASES: usize = 16_384;

impl Session {
    /// The leases that may hold some of `offsets`, oldest first. `offsets` must lie in one block.
    pub async fn list_leases_covering(
        &mut self,
        cursor: CursorId,
        offsets: RangeInclusive<Offset>,
    ) -> Result<Vec<Lease>> {
        let sql = format!(
            "SELECT state FROM rowmq_leases \
             WHERE cursor_id = ? AND block = ? AND last_offset >= ? AND first_offset <= ? \
             ORDER BY token DESC LIMIT {MAX_LEASES}"
        );
        let (first, last) = offsets.into_inner();
        let sql = Sql::new(sql, values![cursor, block_of(first), first, last]);
        let mut leases = self.query(sql, |row| decode("lease", row.slice()?)).await?;
        leases.reverse();
        Ok(leases)
    }

    /// The messages in those pages of `lanes` that may hold some of `offsets`. `offsets` must lie
    /// in one block.
    pub async fn list_paged_messages_covering(
        &mut self,
        cursor: CursorId,
        lanes: Vec<LaneId>,
        offsets: RangeInclusive<Offset>,
    ) -> Result<Vec<PendingMessage>> {
        let sql = "SELECT tickets FROM rowmq_lane_pages \
                   WHERE cursor_id = ? AND last_offset >= ? AND first_offset <= ? AND lane IN (?...)";
        let sql = Sql::new(sql, values![cursor, *offsets.start(), *offsets.end()]);
        let read = |row: &mut Row| decode::<Vec<PendingMessage>>("page", row.slice()?);
        Ok(self.query(sql.with_list(lanes), read).await?.concat())
    }

    /// The lowest offset from `offset` on whose message still waits for a retry.
    pub async fn find_retrying_lane(
        &mut self,
        cursor: CursorId,
        offset: Offset,
        now: Millis,
    ) -> Result<Option<Offset>> {
        let sql = format!(
            "SELECT floor_offset FROM {} WHERE cursor_id = ? AND floor_offset >= ? AND retry_at > ? \
             ORDER BY floor_offset LIMIT 1",
            self.through_index(&LANES, LANES_BY_FLOOR)
        );
        self.query_first(Sql::new(sql, values![cursor, offset, now]), Row::int).await
    }
}

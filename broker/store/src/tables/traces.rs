//! Reading a cursor's exceptions to tell where single messages stand. Nothing here takes a lock.

use std::ops::RangeInclusive;

use rowmq_engine::{LaneId, Lease, Millis, Offset, Ticket, block_of};

use crate::{
    CursorId, Result, Session,
    encoding::unpack,
    sql::{Row, Sql, values},
};

/// A message that is retried without end leaves leases without end. The latest are read.
const MOST_LEASES: usize = 16_384;

impl Session {
    /// The leases that may have had some of `offsets`, which lie in one block, oldest first.
    pub async fn leases_around(
        &mut self,
        cursor: CursorId,
        offsets: RangeInclusive<Offset>,
    ) -> Result<Vec<Lease>> {
        let sql = format!(
            "SELECT state FROM rowmq_leases \
             WHERE cursor_id = ? AND block = ? AND last_offset >= ? AND first_offset <= ? \
             ORDER BY token DESC LIMIT {MOST_LEASES}"
        );
        let (first, last) = offsets.into_inner();
        let sql = Sql::new(sql, values![cursor, block_of(first), first, last]);
        let mut leases = self.query(sql, |row| unpack("lease", row.slice()?)).await?;
        leases.reverse();
        Ok(leases)
    }

    /// The tickets in those pages of `lanes` that may have some of `offsets`, which lie in one block.
    pub async fn tickets_around(
        &mut self,
        cursor: CursorId,
        lanes: Vec<LaneId>,
        offsets: RangeInclusive<Offset>,
    ) -> Result<Vec<Ticket>> {
        let sql = "SELECT tickets FROM rowmq_lane_pages \
                   WHERE cursor_id = ? AND last_offset >= ? AND first_offset <= ? AND lane IN (?...)";
        let sql = Sql::new(sql, values![cursor, *offsets.start(), *offsets.end()]);
        let read = |row: &mut Row| unpack::<Vec<Ticket>>("page", row.slice()?);
        Ok(self.query(sql.list(lanes.into_iter().map(|lane| lane.0)), read).await?.concat())
    }

    /// The first message of the log from `offset` on that still waits for a retry.
    pub async fn next_retrying(
        &mut self,
        cursor: CursorId,
        offset: Offset,
        now: Millis,
    ) -> Result<Option<Offset>> {
        let sql = "SELECT floor_offset FROM rowmq_lanes \
                   WHERE cursor_id = ? AND floor_offset >= ? AND retry_at > ? ORDER BY floor_offset LIMIT 1";
        self.first(Sql::new(sql, values![cursor, offset, now]), Row::int).await
    }
}

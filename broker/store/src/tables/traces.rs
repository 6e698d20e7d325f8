//! Reads of a cursor's delivery state that show the status of single messages. They take no lock.

use std::ops::RangeInclusive;

use rowmq_engine::{
    BLOCK_LEN, DeliveryId, LaneId, Lease, LeaseId, Millis, Offset, PendingMessage, block_of,
};

use super::{
    copies::original_offset,
    dead_letters::DETACHED_OFFSETS,
    delivery_state::{LANES, LANES_BY_FLOOR},
};
use crate::{
    CursorId, Result, Session,
    encoding::decode,
    sql::{Row, Sql, values},
};

/// Only this many of the latest leases are read, because a message that is retried without limit
/// leaves leases without limit.
const MAX_LEASES: usize = 16_384;
const LEASES_PER_READ: usize = 256;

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

    /// The deliveries of the messages at `offsets` that have a note, including those of replays.
    /// `offsets` must be sorted.
    pub async fn list_noted_deliveries(
        &mut self,
        cursor: CursorId,
        offsets: &[Offset],
    ) -> Result<Vec<DeliveryId>> {
        let (Some(first), Some(last)) = (offsets.first(), offsets.last()) else {
            return Ok(Vec::new());
        };
        // The replay of a dead letter that a seek has detached is leased at a shifted offset.
        let own = offsets.chunk_by(|one, next| block_of(*one) == block_of(*next));
        let own = own.map(|block| [block_of(block[0]); 2]);
        let mut found = Vec::new();
        for [lowest, highest] in
            Vec::from_iter(own.chain([[DETACHED_OFFSETS / BLOCK_LEN, i64::MAX]]))
        {
            let mut after = Some(LeaseId { block: lowest, token: i64::MIN });
            while let Some(LeaseId { block, token }) = after {
                let sql = format!(
                    "SELECT state FROM rowmq_leases WHERE cursor_id = ? AND block >= ? AND block <= ? \
                     AND (block > ? OR token > ?) AND last_offset % {DETACHED_OFFSETS} >= ? \
                     AND first_offset % {DETACHED_OFFSETS} <= ? ORDER BY block, token LIMIT {LEASES_PER_READ}"
                );
                let values = values![cursor, block, highest, block, token, *first, *last];
                let read = |row: &mut Row| decode::<Lease>("lease", row.slice()?);
                let leases = self.query(Sql::new(sql, values), read).await?;
                after = leases.get(LEASES_PER_READ - 1).map(|lease| lease.id);
                for Lease { id, entries, .. } in leases {
                    let noted = entries.iter().filter(|it| it.note.is_some());
                    let noted =
                        noted.map(|it| DeliveryId { token: id.token, offset: it.message.offset });
                    found.extend(
                        noted.filter(|it| {
                            offsets.binary_search(&original_offset(it.offset)).is_ok()
                        }),
                    );
                }
            }
        }
        Ok(found)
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

//! Bounded reads of a cursor's oldest lanes and leases, to find what blocks a group. They take no
//! lock.

use rowmq_engine::{Lane, Lease, Millis};

use crate::{
    CursorId, Result, Session,
    encoding::decode,
    sql::{Sql, values},
};

/// How many blocks are searched for open leases. The limit bounds the closed leases that the query
/// has to skip.
const BLOCKS: i64 = 8;

impl Session {
    /// The oldest lanes of keys that have no message in flight.
    pub async fn list_oldest_waiting_key_lanes(&mut self, cursor: CursorId) -> Result<Vec<Lane>> {
        let sql = "SELECT state FROM rowmq_lanes WHERE cursor_id = ? AND lane >= 0 AND due_at <> ? \
                   ORDER BY floor_offset LIMIT 64";
        self.query(Sql::new(sql, values![cursor, Millis::NEVER]), |row| {
            decode("lane", row.slice()?)
        })
        .await
    }

    /// The oldest open leases in the few blocks from `block` on.
    pub async fn list_oldest_open_leases(
        &mut self,
        cursor: CursorId,
        block: i64,
    ) -> Result<Vec<Lease>> {
        let sql = "SELECT state FROM rowmq_leases \
                   WHERE cursor_id = ? AND block >= ? AND block < ? AND closed_at = ? \
                   ORDER BY block, token LIMIT 64";
        let sql = Sql::new(sql, values![cursor, block, block + BLOCKS, Millis::NEVER]);
        self.query(sql, |row| decode("lease", row.slice()?)).await
    }

    /// A block's first leases. The limit is enough for each message of the block to have been
    /// leased alone, twice.
    pub async fn list_earliest_leases(
        &mut self,
        cursor: CursorId,
        block: i64,
    ) -> Result<Vec<Lease>> {
        let sql = "SELECT state FROM rowmq_leases WHERE cursor_id = ? AND block = ? \
                   ORDER BY token LIMIT 2048";
        self.query(Sql::new(sql, values![cursor, block]), |row| decode("lease", row.slice()?)).await
    }
}

//! Bounded looks at a cursor's oldest lanes and leases. They take no lock.

use rowmq_engine::{Lane, Lease, NEVER};

use crate::{
    CursorId, Result, Session,
    encoding::unpack,
    sql::{Sql, values},
};

/// The blocks in which open leases are looked for. The closed ones there have to be passed over.
const BLOCKS: i64 = 8;

impl Session {
    /// The lanes of keys that are not in flight.
    pub async fn oldest_waiting_keys(&mut self, cursor: CursorId) -> Result<Vec<Lane>> {
        let sql = "SELECT state FROM rowmq_lanes WHERE cursor_id = ? AND lane >= 0 AND due_at <> ? \
                   ORDER BY floor_offset LIMIT 64";
        self.query(Sql::new(sql, values![cursor, NEVER]), |row| unpack("lane", row.slice()?)).await
    }

    pub async fn oldest_open_leases(&mut self, cursor: CursorId, block: i64) -> Result<Vec<Lease>> {
        let sql = "SELECT state FROM rowmq_leases \
                   WHERE cursor_id = ? AND block >= ? AND block < ? AND closed_at = ? \
                   ORDER BY block, token LIMIT 64";
        let sql = Sql::new(sql, values![cursor, block, block + BLOCKS, NEVER]);
        self.query(sql, |row| unpack("lease", row.slice()?)).await
    }

    /// Enough of a block's leases for each of its messages to have gone out alone, twice.
    pub async fn earliest_leases(&mut self, cursor: CursorId, block: i64) -> Result<Vec<Lease>> {
        let sql = "SELECT state FROM rowmq_leases WHERE cursor_id = ? AND block = ? \
                   ORDER BY token LIMIT 2048";
        self.query(Sql::new(sql, values![cursor, block]), |row| unpack("lease", row.slice()?)).await
    }
}

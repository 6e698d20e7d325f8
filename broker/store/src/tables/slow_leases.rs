//! Finds leases that have been open for long, for many cursors at once. It takes no lock.

use rowmq_engine::{Lease, Millis, block_of, next_serial};

use crate::{
    CursorId, CursorSnapshot, Result, Session,
    encoding::decode,
    sql::{Row, Sql, values},
};

const LEASES_PER_STATEMENT: usize = 64;

impl Session {
    /// For each cursor, the oldest open lease in the block of its floor, if that lease was granted
    /// before the time beside the cursor.
    pub async fn list_slow_leases(
        &mut self,
        cursors: &[(&CursorSnapshot, Millis)],
    ) -> Result<Vec<(CursorId, Lease)>> {
        let blocks = cursors.iter().map(|(it, _)| (it.cursor, block_of(it.progress.floor)));
        let blocks = Vec::from_iter(blocks);
        let oldest = format!(
            "SELECT token FROM rowmq_leases WHERE cursor_id = ? AND block = ? AND closed_at = {} \
             ORDER BY token LIMIT 1",
            Millis::NEVER.0
        );
        let tokens: Vec<i64> = self.query_each(&oldest, &blocks).await?;
        // A token is taken from the clock, so a recent lease need not be read.
        let slow = blocks.into_iter().zip(tokens).zip(cursors);
        let slow = slow.filter(|((_, token), (_, before))| *token < next_serial(0, *before));
        let keys = Vec::from_iter(slow.map(|(key, _)| key));
        let mut leases = Vec::new();
        for keys in keys.chunks(LEASES_PER_STATEMENT) {
            // Pad by repeating keys, because each width is another prepared statement.
            let width = keys.len().next_power_of_two();
            let condition = vec!["(cursor_id = ? AND block = ? AND token = ?)"; width].join(" OR ");
            let padded = keys.iter().cycle().take(width);
            let values = padded.flat_map(|&((cursor, block), token)| values![cursor, block, token]);
            let sql = format!("SELECT cursor_id, state FROM rowmq_leases WHERE {condition}");
            // An unreadable lease must not fail the figures of all groups.
            let read = |row: &mut Row| Ok((row.int()?, decode("lease", row.slice()?).ok()));
            let rows = self.query(Sql::new(sql, values.collect()), read).await?;
            leases.extend(rows.into_iter().filter_map(|(cursor, lease)| Some((cursor, lease?))));
        }
        Ok(leases)
    }
}

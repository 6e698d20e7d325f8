//! Reads across many tables and many rows at once, for the broker's metrics.

use std::time::Duration;

use rowmq_engine::{Ledger, Millis, NEVER, Offset};

use super::{Dialect, Row, Sql, values};
use crate::{CursorId, Error, PartitionId, Result, Session, encoding::unpack};

/// The look-ups in one statement.
const LOOKUPS: usize = 64;

/// A transaction holds back the clean-up of this database if it runs in it, or has written anywhere.
const POSTGRES_OLDEST: &str = "SELECT CAST(COALESCE(floor(extract(epoch FROM \
    statement_timestamp() - MIN(xact_start))), 0) AS BIGINT) FROM pg_stat_activity \
    WHERE backend_type = 'client backend' \
    AND (datname = current_database() OR backend_xid IS NOT NULL)";
/// InnoDB gives its times in the machine's zone, whatever the session's.
const MYSQL_OLDEST: &str = "SELECT CAST(COALESCE(TIMESTAMPDIFF(SECOND, MIN(trx_started), \
    CONVERT_TZ(NOW(), @@session.time_zone, 'SYSTEM')), 0) AS SIGNED) \
    FROM information_schema.innodb_trx";

impl Session {
    /// How many messages each partition has ever had appended, and how many it holds back.
    pub async fn heads_and_delays(
        &mut self,
        ids: Vec<PartitionId>,
    ) -> Result<Vec<(PartitionId, (Offset, i64))>> {
        let sql = "SELECT id, head, delayed_count FROM rowmq_partitions WHERE id IN (?...)";
        let read = |row: &mut Row| Ok((row.int()?, (row.int()?, row.int()?)));
        self.query(Sql::new(sql, vec![]).list(ids), read).await
    }

    /// How many times each cursor has handed out a message.
    pub async fn deliveries_so_far(&mut self, ids: Vec<CursorId>) -> Result<Vec<(CursorId, i64)>> {
        let sql = "SELECT id, ledger FROM rowmq_cursors WHERE id IN (?...)";
        let read =
            |row: &mut Row| Ok((row.int()?, unpack::<Ledger>("cursor", row.slice()?)?.delivered()));
        self.query(Sql::new(sql, vec![]).list(ids), read).await
    }

    /// For each cursor, the lowest offset in a lane that does not wait for a retry, or [`NEVER`].
    pub async fn ready_floors(&mut self, ids: &[CursorId], now: Millis) -> Result<Vec<Offset>> {
        let query = "SELECT floor_offset FROM rowmq_lanes WHERE cursor_id = ? AND retry_at <= ? \
                     ORDER BY floor_offset LIMIT 1";
        self.look_up_each(query, &Vec::from_iter(ids.iter().map(|id| (*id, now)))).await
    }

    /// When each of these messages joined the log, or [`NEVER`].
    pub async fn append_times(&mut self, places: &[(PartitionId, Offset)]) -> Result<Vec<Millis>> {
        let query = "SELECT appended_at FROM rowmq_segments \
                     WHERE partition_id = ? AND end_offset > ? ORDER BY end_offset LIMIT 1";
        self.look_up_each(query, places).await
    }

    /// The age of the server's oldest open transaction among those that this login may see.
    pub async fn oldest_transaction(&mut self) -> Result<Option<Duration>> {
        let sql = match self.dialect() {
            Dialect::Sqlite => return Ok(None),
            Dialect::Postgres => POSTGRES_OLDEST,
            Dialect::MySql => MYSQL_OLDEST,
        };
        match self.first(Sql::new(sql, vec![]), Row::int).await {
            Ok(age) => Ok(age.map(|age| Duration::from_secs(age.max(0).unsigned_abs()))),
            // The login lacks PROCESS, or the server is TiDB.
            Err(Error::Refused(_) | Error::TableMissing(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Runs a `query` for one number with each pair of values. They become the columns of one row,
    /// because MySQL would not use the index's range in a correlated subquery.
    async fn look_up_each(&mut self, query: &str, pairs: &[(i64, i64)]) -> Result<Vec<i64>> {
        let mut found = Vec::with_capacity(pairs.len());
        for pairs in pairs.chunks(LOOKUPS) {
            // Repeating values up to a power of two keeps the prepared statements few.
            let width = pairs.len().next_power_of_two();
            let columns = vec![format!("COALESCE(({query}), {NEVER})"); width].join(", ");
            let values = pairs.iter().cycle().take(width).flat_map(|&(one, two)| values![one, two]);
            let sql = Sql::new(format!("SELECT {columns}"), values.collect());
            let read = |row: &mut Row| pairs.iter().map(|_| row.int()).collect::<Result<Vec<_>>>();
            found.extend(self.query(sql, read).await?.concat());
        }
        Ok(found)
    }
}

//! Reads across many tables and many rows at once, for the broker's metrics.

use std::time::Duration;

use rowmq_engine::{CLOCK_TOLERANCE, Millis, Offset};

use crate::{
    CursorId, Error, PartitionId, Result, Session,
    encoding::decode_cursor,
    sql::{Dialect, FromInt, Row, Sql, Value},
};

/// The most subqueries in one statement.
const QUERIES_PER_STATEMENT: usize = 64;

/// Counts a transaction if it holds back the vacuum of this database: if it runs in this database,
/// or has written in any.
const POSTGRES_OLDEST: &str = "SELECT CAST(COALESCE(floor(extract(epoch FROM \
    statement_timestamp() - MIN(xact_start))), 0) AS BIGINT) FROM pg_stat_activity \
    WHERE backend_type = 'client backend' \
    AND (datname = current_database() OR backend_xid IS NOT NULL)";
/// InnoDB gives its times in the machine's zone, whatever the session's.
const MYSQL_OLDEST: &str = "SELECT CAST(COALESCE(TIMESTAMPDIFF(SECOND, MIN(trx_started), \
    CONVERT_TZ(NOW(), @@session.time_zone, 'SYSTEM')), 0) AS SIGNED) \
    FROM information_schema.innodb_trx";

/// The message counts of one partition.
#[derive(Clone, Copy, Debug)]
pub struct PartitionCounts {
    pub id: PartitionId,
    /// The next offset, which is also the number of messages ever appended.
    pub head: Offset,
    pub delayed_count: i64,
}

impl Session {
    pub async fn list_partition_counts(
        &mut self,
        ids: Vec<PartitionId>,
    ) -> Result<Vec<PartitionCounts>> {
        let sql = "SELECT id, head, delayed_count FROM rowmq_partitions WHERE id IN (?...)";
        let read = |row: &mut Row| {
            Ok(PartitionCounts { id: row.int()?, head: row.int()?, delayed_count: row.int()? })
        };
        self.query(Sql::new(sql, vec![]).with_list(ids), read).await
    }

    /// How many times each cursor has handed out a message.
    pub async fn list_delivery_counts(
        &mut self,
        ids: Vec<CursorId>,
    ) -> Result<Vec<(CursorId, i64)>> {
        let sql = "SELECT id, ledger FROM rowmq_cursors WHERE id IN (?...)";
        let read = |row: &mut Row| Ok((row.int()?, decode_cursor(row.slice()?)?.delivered()));
        self.query(Sql::new(sql, vec![]).with_list(ids), read).await
    }

    /// For each cursor, the lowest offset in a lane that does not wait for a retry, or
    /// [`Offset::NEVER`].
    pub async fn list_ready_lane_floors(
        &mut self,
        ids: &[CursorId],
        now: Millis,
    ) -> Result<Vec<Offset>> {
        let query = "SELECT floor_offset FROM rowmq_lanes WHERE cursor_id = ? AND retry_at <= ? \
                     ORDER BY floor_offset LIMIT 1";
        self.query_each(query, &Vec::from_iter(ids.iter().map(|id| (*id, now)))).await
    }

    /// When the message at each position was appended, or [`Millis::NEVER`].
    pub async fn list_append_times(
        &mut self,
        positions: &[(PartitionId, Offset)],
    ) -> Result<Vec<Millis>> {
        let query = "SELECT appended_at FROM rowmq_segments \
                     WHERE partition_id = ? AND end_offset > ? ORDER BY end_offset LIMIT 1";
        self.query_each(query, positions).await
    }

    /// Like [`Self::list_append_times`]. If an append time is in the future because the clock has
    /// stepped back, gives the earliest publish time in that row of the log instead.
    pub async fn list_append_or_publish_times(
        &mut self,
        positions: &[(PartitionId, Offset)],
    ) -> Result<Vec<Millis>> {
        let query = format!(
            "SELECT CASE WHEN appended_at > {{now}} + {} THEN oldest_at ELSE appended_at END \
             FROM rowmq_segments WHERE partition_id = ? AND end_offset > ? ORDER BY end_offset LIMIT 1",
            CLOCK_TOLERANCE.millis()
        );
        self.query_each(&query, positions).await
    }

    /// The age of the server's oldest open SQL transaction, among those that this login may see.
    pub async fn get_oldest_sql_transaction_age(&mut self) -> Result<Option<Duration>> {
        let sql = match self.dialect() {
            Dialect::Sqlite => return Ok(None),
            Dialect::Postgres => POSTGRES_OLDEST,
            Dialect::MySql => MYSQL_OLDEST,
        };
        match self.query_first(Sql::new(sql, vec![]), Row::int::<i64>).await {
            Ok(age) => Ok(age.map(|age| Duration::from_secs(age.max(0).unsigned_abs()))),
            // The login lacks PROCESS, or the server is TiDB.
            Err(Error::Refused(_) | Error::TableMissing(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Runs `query`, which selects one number, for each pair of values. A pair without a row gives
    /// "never". The queries become the columns of one row, because MySQL would not use the index's
    /// range in a correlated subquery.
    pub(super) async fn query_each<T: FromInt>(
        &mut self,
        query: &str,
        pairs: &[(impl Copy + Into<Value>, impl Copy + Into<Value>)],
    ) -> Result<Vec<T>> {
        let mut found = Vec::with_capacity(pairs.len());
        for pairs in pairs.chunks(QUERIES_PER_STATEMENT) {
            // Pad to a power of two by repeating pairs. Each width is another prepared statement,
            // and this keeps their number small.
            let width = pairs.len().next_power_of_two();
            let columns = vec![format!("COALESCE(({query}), {})", i64::MAX); width].join(", ");
            let values = pairs
                .iter()
                .cycle()
                .take(width)
                .flat_map(|&(first, second)| [first.into(), second.into()]);
            let sql = Sql::new(format!("SELECT {columns}"), values.collect());
            let read = |row: &mut Row| pairs.iter().map(|_| row.int()).collect::<Result<Vec<_>>>();
            found.extend(self.query(sql, read).await?.into_iter().flatten());
        }
        Ok(found)
    }
}

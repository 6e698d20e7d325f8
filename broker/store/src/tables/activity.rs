//! Finds the partitions that are in use, and the timers in them.
//!
//! A query over a [`PartitionSet`] reads other tables in scalar subqueries. Those are look-ups by
//! key whatever the statistics, where a join may become a scan of the other table.

use rowmq_api::Span;
use rowmq_engine::{Millis, next_serial};

use crate::{
    CursorId, GroupId, PartitionId, PartitionSet, Result, Session, TopicId,
    sql::{Dialect, Row, Sql, Value, values},
};

/// A partition is active for this long after a write, and before a timer. This is longer than the
/// intervals of retention checkpoints and summaries, so that those follow a write on time.
const ACTIVE_FOR: Span = Span::from_secs(120);

impl Session {
    pub async fn list_active_partitions(
        &mut self,
        partitions: &PartitionSet,
        now: Millis,
    ) -> Result<Vec<PartitionId>> {
        let sql = format!(
            "SELECT p.id FROM rowmq_partitions p {{by key}} \
             WHERE (p.appended_at > ? OR p.last_mark_at > ? OR p.due_at <= ? \
                 OR (SELECT COUNT(*) FROM {} \
                     WHERE c.partition_id = p.id AND (c.revision > ? OR c.lapse_at <= ?)) > 0) \
             AND p.id {{in set}}",
            self.cursors_by_partition()
        );
        let (since, until) = (now - ACTIVE_FOR, now + ACTIVE_FOR);
        let values = values![since, since, until, next_serial(0, since), until];
        self.query_partitions(partitions, &sql, values, Row::int).await
    }

    /// For each partition with a delayed message that is due by `time`, its topic and the due time.
    pub async fn list_due_times(
        &mut self,
        partitions: &PartitionSet,
        time: Millis,
    ) -> Result<Vec<(TopicId, Millis)>> {
        let sql = "SELECT topic_id, due_at FROM rowmq_partitions {by key} \
                   WHERE due_at <= ? AND id {in set}";
        self.query_partitions(partitions, sql, values![time], |row| Ok((row.int()?, row.int()?)))
            .await
    }

    /// For each cursor with a lease that expires by `time`, its group and the expiry.
    pub async fn list_lease_expiries(
        &mut self,
        partitions: &PartitionSet,
        time: Millis,
    ) -> Result<Vec<(GroupId, Millis)>> {
        let sql = format!(
            "SELECT group_id, lapse_at FROM {} WHERE lapse_at <= ? AND partition_id {{in set}}",
            self.cursors_by_partition()
        );
        self.query_partitions(partitions, &sql, values![time], |row| Ok((row.int()?, row.int()?)))
            .await
    }

    /// For each cursor with dead letters, its group and the time of its oldest dead letter.
    pub async fn list_oldest_dead_letter_times(
        &mut self,
        partitions: &PartitionSet,
    ) -> Result<Vec<(CursorId, GroupId, Millis)>> {
        let sql = format!(
            "SELECT c.id, c.group_id, COALESCE((SELECT d.dead_at FROM rowmq_dead_letters d {} \
                 WHERE d.cursor_id = c.id ORDER BY d.dead_at LIMIT 1), ?) \
             FROM {} WHERE c.dead > 0 AND c.partition_id {{in set}}",
            self.by_index("rowmq_dead_letters_by_age"),
            self.cursors_by_partition()
        );
        let read = |row: &mut Row| Ok((row.int()?, row.int()?, row.int()?));
        self.query_partitions(partitions, &sql, values![Millis::NEVER], read).await
    }

    /// Runs a query in which `{in set}` follows a partition's id, and comes after every `?`.
    pub(super) async fn query_partitions<T>(
        &mut self,
        partitions: &PartitionSet,
        template: &str,
        values: Vec<Value>,
        read: impl Fn(&mut Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let PartitionSet { window, others } = partitions;
        let sql = Sql::new(template.replace("{in set}", "IN (?...)"), values.clone());
        let mut found = self.query(sql.with_list(others.iter().copied()), &read).await?;
        if window.start < window.end {
            let values = [values, values![window.start, window.end.0 - 1]].concat();
            let sql = Sql::new(template.replace("{in set}", "BETWEEN ? AND ?"), values);
            found.extend(self.query(sql, read).await?);
        }
        Ok(found)
    }

    /// The table of cursors under the name `c`, for a query that selects them by partition.
    pub(super) fn cursors_by_partition(&self) -> String {
        format!("rowmq_cursors c {}", self.by_index("rowmq_cursors_by_partition"))
    }

    /// The hint that makes MySQL use an index even if its statistics advise a scan.
    pub(super) fn by_index(&self, index: &str) -> String {
        match self.dialect() {
            Dialect::MySql => format!("FORCE INDEX ({index})"),
            Dialect::Sqlite | Dialect::Postgres => String::new(),
        }
    }
}

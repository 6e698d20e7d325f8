//! Stats: what happened to the messages of each topic and each group, by minute and by day.
//!
//! Partitions and cursors keep running totals anyway. A background job samples those totals, so
//! stats add no work to a commit batch.

use std::{
    collections::BTreeMap,
    ops::{AddAssign, Range},
};

use rowmq_api::Span;
use rowmq_engine::Millis;

use super::counters::Counter;
use crate::{
    GroupId, PartitionSet, Result, Session, TopicId, TopicOrGroupId,
    sql::{FromInt, Row, Sql, Table, Value, values},
};

const COUNT_COLUMNS: &str = "published, acked, failed, died, expired";
pub(super) const STATS: Table =
    Table { name: "rowmq_tallies", key: "topic_id, span, starts_at", rest: COUNT_COLUMNS };
pub(super) const SAMPLES: Table = Table { name: "rowmq_samples", key: "id", rest: COUNT_COLUMNS };
/// The partitions, and the cursors, that one transaction samples.
const SAMPLES_PER_STEP: usize = 1024;

/// How many times each thing has happened to messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MessageCounts {
    pub published: i64,
    pub acked: i64,
    /// Attempts that ended in a nack or a lease expiry.
    pub failed: i64,
    pub dead_lettered: i64,
    /// Messages whose TTL ran out.
    pub expired: i64,
}

impl MessageCounts {
    fn combine(self, other: Self, operation: fn(i64, i64) -> i64) -> Self {
        Self {
            published: operation(self.published, other.published),
            acked: operation(self.acked, other.acked),
            failed: operation(self.failed, other.failed),
            dead_lettered: operation(self.dead_lettered, other.dead_lettered),
            expired: operation(self.expired, other.expired),
        }
    }
}

impl AddAssign for MessageCounts {
    fn add_assign(&mut self, other: Self) {
        *self = self.combine(other, |sum, more| sum + more);
    }
}

/// The length of time that one row of stats covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period {
    pub length: Span,
    /// How many periods are kept.
    kept_periods: i64,
}

impl Period {
    pub const MINUTE: Self = Self { length: Span::from_secs(60), kept_periods: 2 * 24 * 60 };
    pub const DAY: Self = Self { length: Span::from_secs(86_400), kept_periods: 3660 };

    pub fn start_of(self, time: Millis) -> Millis {
        Millis(time.0 - time.0.rem_euclid(self.length.millis()))
    }
}

/// A partition or a cursor whose totals have grown since they were last added to the stats.
struct Sample {
    /// The id of the partition or the cursor.
    id: i64,
    topic: TopicId,
    /// `None` for a partition.
    group: Option<GroupId>,
    current: MessageCounts,
}

fn read_counts(row: &mut Row) -> Result<MessageCounts> {
    Ok(MessageCounts {
        published: row.int()?,
        acked: row.int()?,
        failed: row.int()?,
        dead_lettered: row.int()?,
        expired: row.int()?,
    })
}

fn with_counts(key: Vec<Value>, counts: MessageCounts) -> Vec<Value> {
    let MessageCounts { published, acked, failed, dead_lettered, expired } = counts;
    [key, values![published, acked, failed, dead_lettered, expired]].concat()
}

impl Session {
    pub async fn has_stale_stats(&mut self, partitions: &PartitionSet) -> Result<bool> {
        Ok(!self.list_changed_samples(partitions, 1).await?.is_empty())
    }

    async fn list_changed_samples(
        &mut self,
        set: &PartitionSet,
        limit: usize,
    ) -> Result<Vec<Sample>> {
        // `0 * id` is a BIGINT zero. On PostgreSQL a plain 0 would be a narrower integer.
        let partitions = format!(
            "SELECT p.id, p.topic_id, 0 * p.id, p.head, 0 * p.id, 0 * p.id, 0 * p.id, 0 * p.id \
             FROM rowmq_partitions p {{by key}} \
             WHERE p.head <> COALESCE((SELECT s.published FROM rowmq_samples s WHERE s.id = p.id), 0) \
             AND p.id {{in set}} LIMIT {limit}"
        );
        let cursors = format!(
            "SELECT c.id, COALESCE((SELECT p.topic_id FROM rowmq_partitions p \
                 WHERE p.id = c.partition_id), c.partition_id), \
                 c.group_id, 0 * c.id, c.acked, c.failed, c.died, c.expired \
             FROM {} WHERE c.acked + c.failed + c.died + c.expired <> COALESCE((SELECT \
                 s.acked + s.failed + s.died + s.expired FROM rowmq_samples s WHERE s.id = c.id), 0) \
             AND c.partition_id {{in set}} LIMIT {limit}",
            self.cursors_by_partition()
        );
        let read = |row: &mut Row| {
            let (id, topic, group) = (row.int()?, row.int()?, row.int()?);
            Ok(Sample { id, topic, group, current: read_counts(row)? })
        };
        let mut samples = self.query_partitions(set, &partitions, vec![], read).await?;
        samples.extend(self.query_partitions(set, &cursors, vec![], read).await?);
        Ok(samples)
    }

    /// Adds what has happened since the last call to the current minute and day. Returns whether
    /// more may be left.
    pub async fn update_stats(&mut self, partitions: &PartitionSet) -> Result<bool> {
        // Lock before sampling, so that two brokers do not count the same growth twice.
        self.lock_counter(Counter::StatsLock).await?;
        let samples = self.list_changed_samples(partitions, SAMPLES_PER_STEP).await?;
        let sql = SAMPLES.select("{by key} WHERE id IN (?...)", vec![]);
        let previous =
            self.query_sums::<i64>(sql.with_list(samples.iter().map(|it| it.id))).await?;
        let now = self.read_clock().await?.now;
        let mut growth = BTreeMap::<TopicOrGroupId, MessageCounts>::new();
        for sample in &samples {
            let previous = previous.get(&sample.id).copied().unwrap_or_default();
            let grown = sample.current.combine(previous, |current, previous| current - previous);
            let owners = [sample.topic.into(), TopicOrGroupId::ALL];
            for owner in owners.into_iter().chain(sample.group.map(Into::into)) {
                *growth.entry(owner).or_default() += grown;
            }
        }
        for period in [Period::MINUTE, Period::DAY] {
            self.add_to_stats(period, period.start_of(now), growth.clone()).await?;
        }
        let rows = samples.iter().map(|sample| with_counts(values![sample.id], sample.current));
        self.upsert(&SAMPLES, rows.collect()).await?;
        Ok(samples.len() >= SAMPLES_PER_STEP)
    }

    async fn add_to_stats(
        &mut self,
        period: Period,
        start: Millis,
        mut sums: BTreeMap<TopicOrGroupId, MessageCounts>,
    ) -> Result<()> {
        let sql = format!(
            "SELECT topic_id, {COUNT_COLUMNS} FROM rowmq_tallies \
             WHERE span = ? AND starts_at = ? AND topic_id IN (?...)"
        );
        let sql = Sql::new(sql, values![period.length, start]).with_list(sums.keys().copied());
        for (owner, stored) in self.query(sql, |row| Ok((row.int()?, read_counts(row)?))).await? {
            *sums.entry(owner).or_default() += stored;
        }
        let row = |(owner, sum)| with_counts(values![owner, period.length, start], sum);
        self.upsert(&STATS, sums.into_iter().map(row).collect()).await?;

        let kept_for = Span::from_millis(period.kept_periods * period.length.millis());
        let old = values![period.length, start - kept_for];
        self.delete_some(&STATS, "span = ? AND starts_at < ?", old, 4 * SAMPLES_PER_STEP as u64)
            .await
            .map(drop)
    }

    /// The counts of `owners` together, by the start of each period that overlaps `times`. Periods
    /// in which nothing happened are left out.
    pub async fn list_stats(
        &mut self,
        owners: Vec<TopicOrGroupId>,
        period: Period,
        times: Range<Millis>,
    ) -> Result<BTreeMap<Millis, MessageCounts>> {
        let sums = COUNT_COLUMNS.split(", ").map(|it| format!("CAST(SUM({it}) AS {{integer}})"));
        let sql = format!(
            "SELECT starts_at, {} FROM rowmq_tallies \
             WHERE span = ? AND starts_at >= ? AND starts_at < ? AND topic_id IN (?...) \
             GROUP BY starts_at",
            Vec::from_iter(sums).join(", ")
        );
        let values = values![period.length, period.start_of(times.start), times.end];
        self.query_sums(Sql::new(sql, values).with_list(owners)).await
    }

    /// The counts of each topic and group in the minutes since `from`.
    pub async fn list_recent_stats(
        &mut self,
        from: Millis,
    ) -> Result<BTreeMap<TopicOrGroupId, MessageCounts>> {
        let sql = format!(
            "SELECT topic_id, {COUNT_COLUMNS} FROM rowmq_tallies WHERE span = ? AND starts_at >= ?"
        );
        self.query_sums(Sql::new(sql, values![Period::MINUTE.length, from])).await
    }

    /// Adds up the counts of the rows that have the same first column.
    async fn query_sums<Key: FromInt + Ord>(
        &mut self,
        sql: Sql,
    ) -> Result<BTreeMap<Key, MessageCounts>> {
        let mut sums = BTreeMap::new();
        for (key, counts) in self.query(sql, |row| Ok((row.int()?, read_counts(row)?))).await? {
            *sums.entry(key).or_default() += counts;
        }
        Ok(sums)
    }
}

//! Deleting what is no longer needed, in steps that keep transactions short.

use rowmq_api::Span;
use rowmq_engine::{BLOCK_LEN, Millis, Offset, block_of, next_serial};

use super::{
    audit::AUDIT,
    backlogs::BACKLOGS,
    brokers::BROKERS,
    catalog::refresh::CHANGES,
    consumer_expiry::EXPIRES_AT,
    consumers::CONSUMERS,
    dead_letters::{DEAD_LETTERS, DETACHED_OFFSETS},
    delayed::DELAYED,
    delivery_state::{DISMISSALS, LANES, LEASES, PAGES},
    group_states::GROUP_STATES,
    idempotency::IDEMPOTENCY,
    lease_index::LEASE_INDEX,
    locators::LOCATORS,
    maintenance::MAINTENANCE,
    producers::PRODUCERS,
    replays::REPLAYS,
    retention_checkpoints::RETENTION_CHECKPOINTS,
    segments::SEGMENTS,
    sign_ins::{SIGN_IN_ATTEMPTS, SIGN_INS},
    stats::{SAMPLES, STATS},
    summaries::SUMMARIES,
    tombstones::TOMBSTONES,
};
use crate::{
    CursorId, Error, GroupId, PartitionId, Result, Session,
    sql::{Row, Sql, Table, Value, values},
};

const GARBAGE: Table = Table { name: "rowmq_garbage", key: "due_at, kind, id", rest: "bound" };

/// A closed lease stays this long, so that a repeated ack still succeeds.
const CLOSED_LEASE_TTL: Span = Span::from_secs(300);
/// An expired consumer or broker stays this long, in case it is only late.
const EXPIRY_GRACE: Span = Span::from_secs(60);
const HOUR: Span = Span::from_secs(3600);
/// The rows that one step deletes from a table with large rows, and from any other table.
const LARGE_ROWS_PER_STEP: u64 = 128;
const SMALL_ROWS_PER_STEP: u64 = 2000;

const fn days(count: i64) -> Span {
    Span::from_secs(count * 86_400)
}

/// Rows that nothing reads any more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Garbage {
    /// A partition's segments below an offset. Once they are gone, `Leases` is queued.
    Segments(PartitionId, Offset),
    /// The closed leases of a partition's messages below an offset.
    Leases(PartitionId, Offset),
    /// All rows of a deleted partition.
    Partition(PartitionId),
    /// All rows of a deleted cursor.
    Cursor(CursorId),
    /// All rows of a deleted group.
    Group(GroupId),
}

/// An entry of the garbage queue.
#[derive(Clone, Copy, Debug)]
pub struct QueuedGarbage {
    pub due_at: Millis,
    pub garbage: Garbage,
}

impl Garbage {
    /// Higher kinds are left to the newer brokers that know them.
    const LAST_KIND: i64 = 5;

    /// The columns `kind, id, bound`.
    fn columns(self) -> (i64, i64, Offset) {
        match self {
            Self::Segments(id, bound) => (1, id.0, bound),
            Self::Leases(id, bound) => (2, id.0, bound),
            Self::Partition(id) => (3, id.0, Offset::NEVER),
            Self::Cursor(id) => (4, id.0, Offset::NEVER),
            Self::Group(id) => (5, id.0, Offset::NEVER),
        }
    }

    fn read(row: &mut Row) -> Result<Self> {
        match (row.int::<i64>()?, row.int()?, row.int()?) {
            (1, id, bound) => Ok(Self::Segments(PartitionId(id), bound)),
            (2, id, bound) => Ok(Self::Leases(PartitionId(id), bound)),
            (3, id, _) => Ok(Self::Partition(PartitionId(id))),
            (4, id, _) => Ok(Self::Cursor(CursorId(id))),
            (5, id, _) => Ok(Self::Group(GroupId(id))),
            _ => Err(Error::Damaged("kind of garbage")),
        }
    }
}

impl Session {
    /// Queues `garbage` to be collected from `due_at` on. An entry that is already queued for that
    /// time is overwritten.
    pub async fn insert_garbage(&mut self, garbage: &[Garbage], due_at: Millis) -> Result<()> {
        let rows = garbage.iter().map(|garbage| garbage.columns());
        let rows = rows.map(|(kind, id, bound)| values![due_at, kind, id, bound]).collect();
        self.upsert(&GARBAGE, rows).await
    }

    /// The entries that have been due for the longest time.
    pub async fn list_due_garbage(&mut self, now: Millis) -> Result<Vec<QueuedGarbage>> {
        let clauses = "WHERE due_at <= ? AND kind <= ? ORDER BY due_at LIMIT 256";
        let sql = GARBAGE.select(clauses, values![now, Garbage::LAST_KIND]);
        self.query(sql, |row| {
            Ok(QueuedGarbage { due_at: row.int()?, garbage: Garbage::read(row)? })
        })
        .await
    }

    /// Deletes some of the rows of a queue entry, and returns whether any are left. If so, the
    /// entry goes to the back of the queue, so that a large topic does not hold up other garbage.
    pub async fn collect_garbage(&mut self, queued: QueuedGarbage, now: Millis) -> Result<bool> {
        let QueuedGarbage { due_at, garbage } = queued;
        let (kind, id, bound) = garbage.columns();
        let by_key = "due_at = ? AND kind = ? AND id = ? AND bound = ?";
        // Delete the entry first. That locks it, so only one broker works on it.
        if self.execute(GARBAGE.delete(by_key, values![due_at, kind, id, bound])).await? == 0 {
            // Another broker has taken the entry.
            return Ok(false);
        }
        let more = match garbage {
            Garbage::Segments(..) => {
                let consumed = "partition_id = ? AND end_offset <= ?";
                self.delete_from_tables(
                    &[&SEGMENTS, &LOCATORS, &SUMMARIES, &TOMBSTONES],
                    consumed,
                    &[id, bound.0],
                )
                .await?
            }
            Garbage::Leases(partition, _) => {
                self.delete_closed_leases(partition, bound, now).await?
            }
            Garbage::Partition(_) => {
                // Delete the maintenance state first. A running compaction has that row locked, so
                // this waits for it, and then also deletes the rows that it wrote.
                let tables = [
                    &MAINTENANCE,
                    &SEGMENTS,
                    &LOCATORS,
                    &SUMMARIES,
                    &TOMBSTONES,
                    &DELAYED,
                    &RETENTION_CHECKPOINTS,
                ];
                self.delete_from_tables(&tables, "partition_id = ?", &[id]).await?
                    | self.delete_from_tables(&[&STATS], "topic_id = ?", &[id]).await?
                    | self.delete_from_tables(&[&SAMPLES], "id = ?", &[id]).await?
            }
            Garbage::Cursor(_) => {
                let tables =
                    [&LEASES, &LEASE_INDEX, &LANES, &PAGES, &DISMISSALS, &DEAD_LETTERS, &REPLAYS];
                self.delete_from_tables(&tables, "cursor_id = ?", &[id]).await?
                    | self.delete_from_tables(&[&SAMPLES], "id = ?", &[id]).await?
            }
            Garbage::Group(_) => {
                self.delete_from_tables(&[&CONSUMERS, &GROUP_STATES], "group_id = ?", &[id]).await?
                    | self.delete_from_tables(&[&STATS], "topic_id = ?", &[id]).await?
            }
        };
        match garbage {
            _ if more => self.insert_garbage(&[garbage], now).await?,
            Garbage::Segments(partition, _) => {
                self.insert_garbage(&[Garbage::Leases(partition, bound)], now + CLOSED_LEASE_TTL)
                    .await?
            }
            _ => {}
        }
        Ok(more)
    }

    async fn delete_from_tables(
        &mut self,
        tables: &[&Table],
        condition: &str,
        values: &[i64],
    ) -> Result<bool> {
        let mut more = false;
        for table in tables {
            let is_large = [SEGMENTS.name, SUMMARIES.name].contains(&table.name);
            let limit = if is_large { LARGE_ROWS_PER_STEP } else { SMALL_ROWS_PER_STEP };
            let values = values.iter().copied().map(Into::into).collect();
            more |= self.delete_some(table, condition, values, limit).await?;
        }
        Ok(more)
    }

    async fn delete_closed_leases(
        &mut self,
        partition: PartitionId,
        below: Offset,
        now: Millis,
    ) -> Result<bool> {
        let mut more = false;
        for cursor in self.list_cursor_ids_of_partition(partition).await? {
            // Delete only closed leases. A replayed message can be leased long after the log has
            // dropped it.
            let closed = "cursor_id = ? AND block < ? AND closed_at <= ?";
            let values = values![cursor, block_of(below), now - CLOSED_LEASE_TTL];
            more |= self.delete_some(&LEASES, closed, values.clone(), SMALL_ROWS_PER_STEP).await?;
            // The replay of a dead letter that a seek has detached is leased at a shifted offset.
            let shift = DETACHED_OFFSETS / BLOCK_LEN;
            let detached = format!(
                "cursor_id = ? AND block >= {shift} AND block % {shift} < ? AND closed_at <= ?"
            );
            more |= self.delete_some(&LEASES, &detached, values, SMALL_ROWS_PER_STEP).await?;
        }
        Ok(more)
    }

    /// Deletes some expired idempotency records, consumers and brokers, and returns whether more
    /// may be left.
    pub async fn delete_expired_rows(&mut self, now: Millis) -> Result<bool> {
        let (has_expired, listened_until) =
            (format!("{EXPIRES_AT} <= ?"), self.get_listened_until().await?);
        let rules = [
            (&IDEMPOTENCY, "expires_at < ?", now.into()),
            (&CONSUMERS, has_expired.as_str(), listened_until.min(now - EXPIRY_GRACE).into()),
            (&BROKERS, "seen_at < ?", (now - EXPIRY_GRACE).into()),
        ];
        self.delete_by_age(&rules, now).await
    }

    /// Deletes some old sign-ins, sign-in attempts, producers, backlogs, audit entries and records
    /// of catalog changes, and returns whether more may be left. These rows are never urgent.
    pub async fn delete_old_history(&mut self, now: Millis) -> Result<bool> {
        let rules = [
            (&SIGN_INS, "expires_at < ?", now.into()),
            (&SIGN_IN_ATTEMPTS, "next_at < ?", (now - HOUR).into()),
            (&PRODUCERS, "seen_at < ?", (now - days(1)).into()),
            (&BACKLOGS, "starts_at > 0 AND starts_at < ?", (now - days(2)).into()),
            (&AUDIT, "id < ?", next_serial(0, now - days(400)).into()),
            (&CHANGES, "revision < ?", next_serial(0, now - HOUR).into()),
        ];
        self.delete_by_age(&rules, now).await
    }

    /// Each rule is a table, the condition for a row that is too old, and the condition's value.
    async fn delete_by_age(
        &mut self,
        rules: &[(&Table, &str, Value)],
        now: Millis,
    ) -> Result<bool> {
        let mut more = false;
        for (table, expired, bound) in rules {
            // Read first, so that an idle database gets no write.
            let any = Sql::new(
                format!("SELECT 1 FROM {} WHERE {expired} LIMIT 1", table.name),
                vec![bound.clone()],
            );
            if self.query_first(self.through_shards(table, any), |_| Ok(())).await?.is_some() {
                more |= self
                    .delete_some(table, expired, vec![bound.clone()], SMALL_ROWS_PER_STEP)
                    .await?;
                // If the clock has stepped back since `now`, new rows may have been deleted as old.
                // The error rolls that back.
                self.read_clock().await?.check_not_before(now)?;
            }
        }
        Ok(more)
    }
}

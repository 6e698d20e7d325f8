//! Deleting what is no longer needed, in steps that keep transactions short.

use rowmq_engine::{Millis, NEVER, Offset, block_of, next_serial};

use super::{
    audit::AUDIT,
    backlogs::BACKLOGS,
    dead_letters::{DEAD_LETTERS, REPLAYS},
    delayed::DELAYED,
    exceptions::{DISMISSALS, LANES, LEASES, PAGES},
    group_states::GROUP_STATES,
    listening::ENDS_AT,
    locators::LOCATORS,
    marks::MARKS,
    producers::PRODUCERS,
    registry::{BROKERS, CONSUMERS},
    requests::REQUESTS,
    segments::SEGMENTS,
    sign_ins::{ATTEMPTS, SIGN_INS},
    summaries::SUMMARIES,
    tallies::{SAMPLES, TALLIES},
    upkeep::UPKEEP,
};
use crate::{
    CursorId, Error, PartitionId, Result, Session,
    sql::{Row, Sql, Table, values},
};

const GARBAGE: Table = Table { name: "rowmq_garbage", key: "due_at, kind, id", rest: "bound" };

/// A closed lease stays this long, so that a repeated ack still succeeds.
const REPEATED_ACKS: Millis = 300_000;
/// An expired consumer or broker stays this long, in case it is only late.
const GRACE: Millis = 60_000;
const DAY: Millis = 86_400_000;
/// The rows that one step deletes from a table of messages, and from any other.
const LARGE_ROWS: u64 = 128;
const SMALL_ROWS: u64 = 2000;

/// Rows that nothing reads any more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Garbage {
    /// A partition's segments below an offset, and later the leases of their messages.
    Consumed(PartitionId, Offset),
    Leases(PartitionId, Offset),
    /// All that belonged to a deleted partition, cursor or group.
    Partition(PartitionId),
    Cursor(CursorId),
    Group(i64),
}

impl Garbage {
    /// Higher kinds are left to the newer brokers that know them.
    const LAST_KIND: i64 = 5;

    fn columns(self) -> (i64, i64, i64) {
        match self {
            Self::Consumed(id, bound) => (1, id, bound),
            Self::Leases(id, bound) => (2, id, bound),
            Self::Partition(id) => (3, id, NEVER),
            Self::Cursor(id) => (4, id, NEVER),
            Self::Group(id) => (5, id, NEVER),
        }
    }

    fn read(row: &mut Row) -> Result<Self> {
        match (row.int()?, row.int()?, row.int()?) {
            (1, id, bound) => Ok(Self::Consumed(id, bound)),
            (2, id, bound) => Ok(Self::Leases(id, bound)),
            (3, id, _) => Ok(Self::Partition(id)),
            (4, id, _) => Ok(Self::Cursor(id)),
            (5, id, _) => Ok(Self::Group(id)),
            _ => Err(Error::Damaged("kind of garbage")),
        }
    }
}

impl Session {
    /// Queues `garbage` to be collected from `due_at` on.
    pub async fn discard(&mut self, garbage: &[Garbage], due_at: Millis) -> Result<()> {
        let rows = garbage.iter().map(|garbage| garbage.columns());
        let rows = rows.map(|(kind, id, bound)| values![due_at, kind, id, bound]).collect();
        self.upsert(&GARBAGE, rows).await
    }

    /// The garbage that has been due for longest, with the time it is queued under.
    pub async fn garbage(&mut self, now: Millis) -> Result<Vec<(Millis, Garbage)>> {
        let clauses = "WHERE due_at <= ? AND kind <= ? ORDER BY due_at LIMIT 256";
        let sql = GARBAGE.select(clauses, values![now, Garbage::LAST_KIND]);
        self.query(sql, |row| Ok((row.int()?, Garbage::read(row)?))).await
    }

    /// Deletes some of `garbage`, and says whether any is left. What is left goes to the back of
    /// the queue, so that a large topic does not hold up the rest.
    pub async fn collect(
        &mut self,
        queued_at: Millis,
        garbage: Garbage,
        now: Millis,
    ) -> Result<bool> {
        let (kind, id, bound) = garbage.columns();
        let this = "due_at = ? AND kind = ? AND id = ? AND bound = ?";
        if self.change(GARBAGE.delete(this, values![queued_at, kind, id, bound])).await? == 0 {
            // Another broker has taken it.
            return Ok(false);
        }
        let more = match garbage {
            Garbage::Consumed(..) => {
                let consumed = "partition_id = ? AND end_offset <= ?";
                self.collect_from(&[&SEGMENTS, &LOCATORS, &SUMMARIES], consumed, &[id, bound])
                    .await?
            }
            Garbage::Leases(..) => self.collect_leases(id, bound, now).await?,
            Garbage::Partition(_) => {
                // The upkeep goes first, which waits for a compaction that is under way.
                let tables = [&UPKEEP, &SEGMENTS, &LOCATORS, &SUMMARIES, &DELAYED, &MARKS];
                self.collect_from(&tables, "partition_id = ?", &[id]).await?
                    | self.collect_from(&[&TALLIES], "topic_id = ?", &[id]).await?
                    | self.collect_from(&[&SAMPLES], "id = ?", &[id]).await?
            }
            Garbage::Cursor(_) => {
                let tables = [&LEASES, &LANES, &PAGES, &DISMISSALS, &DEAD_LETTERS, &REPLAYS];
                self.collect_from(&tables, "cursor_id = ?", &[id]).await?
                    | self.collect_from(&[&SAMPLES], "id = ?", &[id]).await?
            }
            Garbage::Group(_) => {
                self.collect_from(&[&CONSUMERS, &GROUP_STATES], "group_id = ?", &[id]).await?
                    | self.collect_from(&[&TALLIES], "topic_id = ?", &[id]).await?
            }
        };
        match garbage {
            _ if more => self.discard(&[garbage], now).await?,
            Garbage::Consumed(..) => {
                self.discard(&[Garbage::Leases(id, bound)], now + REPEATED_ACKS).await?
            }
            _ => {}
        }
        Ok(more)
    }

    async fn collect_from(
        &mut self,
        tables: &[&Table],
        condition: &str,
        values: &[i64],
    ) -> Result<bool> {
        let mut more = false;
        for table in tables {
            let is_large = [SEGMENTS.name, SUMMARIES.name].contains(&table.name);
            let limit = if is_large { LARGE_ROWS } else { SMALL_ROWS };
            let values = values.iter().copied().map(Into::into).collect();
            more |= self.delete_some(table, condition, values, limit).await?;
        }
        Ok(more)
    }

    async fn collect_leases(
        &mut self,
        partition: PartitionId,
        below: Offset,
        now: Millis,
    ) -> Result<bool> {
        let mut more = false;
        for cursor in self.cursors_of(partition).await? {
            // A replayed message can be on lease long after the log has let it go.
            let closed = "cursor_id = ? AND block < ? AND closed_at <= ?";
            let values = values![cursor, block_of(below), now - REPEATED_ACKS];
            more |= self.delete_some(&LEASES, closed, values, SMALL_ROWS).await?;
        }
        Ok(more)
    }

    /// Deletes some expired idempotency keys, consumers and brokers, and says whether any are left.
    pub async fn collect_expired(&mut self, now: Millis) -> Result<bool> {
        let (has_ended, listened_until) = (format!("{ENDS_AT} <= ?"), self.listened_until().await?);
        let rules = [
            (&REQUESTS, "expires_at < ?", now),
            (&CONSUMERS, has_ended.as_str(), listened_until.min(now - GRACE)),
            (&BROKERS, "seen_at < ?", now - GRACE),
        ];
        self.collect_old(&rules, now).await
    }

    /// The same for what is kept for people, which is never urgent.
    pub async fn collect_records(&mut self, now: Millis) -> Result<bool> {
        let rules = [
            (&SIGN_INS, "expires_at < ?", now),
            (&ATTEMPTS, "next_at < ?", now - DAY / 24),
            (&PRODUCERS, "seen_at < ?", now - DAY),
            (&BACKLOGS, "starts_at > 0 AND starts_at < ?", now - 2 * DAY),
            (&AUDIT, "id < ?", next_serial(0, now - 400 * DAY)),
        ];
        self.collect_old(&rules, now).await
    }

    async fn collect_old(&mut self, rules: &[(&Table, &str, i64)], now: Millis) -> Result<bool> {
        let mut more = false;
        for &(table, expired, time) in rules {
            // Looking first spares an idle database a write.
            let any = Sql::new(
                format!("SELECT 1 FROM {} WHERE {expired} LIMIT 1", table.name),
                values![time],
            );
            if self.first(any, |_| Ok(())).await?.is_some() {
                more |= self.delete_some(table, expired, values![time], SMALL_ROWS).await?;
                self.moment().await?.check_reading(now)?;
            }
        }
        Ok(more)
    }
}

//! Cursors: one row for each group in each partition. A cursor's leases, lanes and dead letters
//! change only while its row is locked.

use std::collections::{BTreeSet, HashSet};

use rowmq_api::Span;
use rowmq_engine::{CursorState, Millis, Offset, Progress, Totals};

use super::partitions::PARTITIONS;
use crate::{
    CursorId, GroupId, PartitionId, Pending, Result, Session,
    encoding::{decode_cursor, encode_cursor},
    sql::{Dialect, LIST_VALUES, Row, Sql, Table, Value, values},
};

const CURSORS: Table = Table {
    name: "rowmq_cursors",
    key: "id",
    rest: "group_id, partition_id, revision, edition, next_offset, floor_offset, in_flight, aside, retrying, \
           dead, dismissed, acked, failed, died, expired, settled_bytes, due_at, lapse_at, ledger",
};

#[derive(Clone, Debug)]
pub struct CursorRow {
    pub id: CursorId,
    pub group_id: GroupId,
    pub partition: PartitionId,
    /// Changes with every write, so that a broker can tell whether its cached cursor is current.
    pub revision: i64,
    /// A copy of the partition's edition, so that a broker can check its cached segments without
    /// locking the partition.
    pub edition: i64,
    pub progress: Progress,
    pub state: CursorState,
}

impl CursorRow {
    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self {
            id: row.int()?,
            group_id: row.int()?,
            partition: row.int()?,
            revision: row.int()?,
            edition: row.int()?,
            progress: read_progress(row)?,
            state: decode_cursor(row.slice()?)?,
        })
    }

    fn row(&self) -> Result<Vec<Value>> {
        let Progress {
            next,
            floor,
            in_flight,
            in_lanes,
            retrying,
            dead,
            dismissed,
            totals,
            settled_bytes,
            due_at,
            lease_expiry_at,
        } = self.progress;
        Ok(values![
            self.id,
            self.group_id,
            self.partition,
            self.revision,
            self.edition,
            next,
            floor,
            in_flight,
            in_lanes,
            retrying,
            dead,
            dismissed,
            totals.acked,
            totals.failed,
            totals.dead_lettered,
            totals.expired,
            settled_bytes,
            due_at,
            lease_expiry_at,
            encode_cursor(&self.state)?,
        ])
    }
}

fn read_progress(row: &mut Row) -> Result<Progress> {
    Ok(Progress {
        next: row.int()?,
        floor: row.int()?,
        in_flight: row.int()?,
        in_lanes: row.int()?,
        retrying: row.int()?,
        dead: row.int()?,
        dismissed: row.int()?,
        totals: read_totals(row)?,
        settled_bytes: row.int()?,
        due_at: row.int()?,
        lease_expiry_at: row.int()?,
    })
}

fn read_totals(row: &mut Row) -> Result<Totals> {
    Ok(Totals {
        acked: row.int()?,
        failed: row.int()?,
        dead_lettered: row.int()?,
        expired: row.int()?,
    })
}

/// A cursor and the ends of its partition, read without a lock.
#[derive(Clone, Copy, Debug)]
pub struct CursorSnapshot {
    pub cursor: CursorId,
    pub partition: PartitionId,
    pub head: Offset,
    pub tail: Offset,
    /// When the partition's first delayed message falls due.
    pub delayed_due_at: Millis,
    pub progress: Progress,
}

/// What follows `FROM` in a query for a list of cursors `c` with their partitions `p`.
fn with_partitions(dialect: Dialect) -> String {
    let partitions = PARTITIONS.join_by_id(dialect, "p", "c.partition_id");
    CURSORS.by_ids(dialect, "c", false, &partitions).tables
}

/// Whether the cursor `c` has work before a time, which is bound three times.
const HAS_WORK_BEFORE: &str =
    "(c.next_offset < p.head OR c.due_at < ? OR c.lapse_at < ? OR p.due_at < ?)";

const SNAPSHOT_COLUMNS: &str = "c.id, p.id, p.head, p.tail, p.due_at, c.next_offset, \
    c.floor_offset, c.in_flight, c.aside, c.retrying, c.dead, c.dismissed, c.acked, c.failed, \
    c.died, c.expired, c.settled_bytes, c.due_at, c.lapse_at";

impl CursorSnapshot {
    /// Whether a receive could find something, once the due delayed messages are appended.
    pub fn has_work(&self, now: Millis) -> bool {
        self.progress.next < self.head || self.next_time() <= now
    }

    /// The first time at which a delayed message, a retry or the end of a lease is due.
    pub fn next_time(&self) -> Millis {
        self.delayed_due_at.min(self.progress.due_at).min(self.progress.lease_expiry_at)
    }

    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self {
            cursor: row.int()?,
            partition: row.int()?,
            head: row.int()?,
            tail: row.int()?,
            delayed_due_at: row.int()?,
            progress: read_progress(row)?,
        })
    }
}

/// What tells one state of a cursor's row from another.
#[derive(Clone, Copy, Debug)]
pub struct CursorStamp {
    pub id: CursorId,
    pub revision: i64,
    pub edition: i64,
    /// Revisions come from the clock, so one can repeat after the clock has stepped back.
    pub progress: Progress,
}

impl Session {
    /// Locks the cursors among `ids` that exist. `ids` must ascend, because a long list takes
    /// several statements, and the lock order must hold across them.
    pub async fn lock_cursors(
        &mut self,
        ids: impl IntoIterator<Item = CursorId>,
    ) -> Result<Vec<CursorRow>> {
        self.query(CURSORS.lock_by_ids(self.dialect(), ids), CursorRow::read).await
    }

    /// Queues a [`Self::lock_cursors`].
    pub fn queue_lock_cursors(
        &mut self,
        ids: impl IntoIterator<Item = CursorId>,
    ) -> Pending<CursorRow> {
        self.queue(CURSORS.lock_by_ids(self.dialect(), ids), CursorRow::read)
    }

    /// Locks cursors, and guards that they are unchanged. Their ids must ascend.
    pub fn expect_locked_cursors(&mut self, stamps: impl IntoIterator<Item = CursorStamp>) {
        let columns = "revision, edition, next_offset, in_flight, acked, failed, due_at, lapse_at";
        let row = |CursorStamp { id, revision, edition, progress: it }| {
            let Totals { acked, failed, .. } = it.totals;
            values![
                id,
                revision,
                edition,
                it.next,
                it.in_flight,
                acked,
                failed,
                it.due_at,
                it.lease_expiry_at
            ]
        };
        self.expect_rows(&CURSORS, columns, stamps.into_iter().map(row).collect(), true);
    }

    /// Guards, without a lock, that cursors have the same messages in flight and in lanes.
    pub fn expect_cursor_progress(&mut self, snapshots: &[CursorSnapshot]) {
        let row = |CursorSnapshot { cursor, progress: it, .. }: &CursorSnapshot| {
            values![*cursor, it.in_flight, it.in_lanes, it.dismissed, it.due_at, it.lease_expiry_at]
        };
        let columns = "in_flight, aside, dismissed, due_at, lapse_at";
        self.expect_rows(&CURSORS, columns, snapshots.iter().map(row).collect(), false);
    }

    /// Guards, without a lock, that none of the cursors [has work](CursorSnapshot::has_work) before
    /// `time`.
    pub fn expect_no_work_before(&mut self, ids: &[CursorId], time: Millis) {
        let clauses = format!("{} AND {HAS_WORK_BEFORE}", with_partitions(self.dialect()));
        let guard = self.count_guard(0, &clauses, values![time, time, time]);
        self.expect(guard.with_ids(ids.iter().copied()));
    }

    /// Reads the cursors among `ids` that exist.
    pub async fn list_cursors(&mut self, ids: Vec<CursorId>) -> Result<Vec<CursorRow>> {
        self.query(CURSORS.select("WHERE id IN (?...)", vec![]).with_list(ids), CursorRow::read)
            .await
    }

    /// Every cursor of a partition, by id.
    pub async fn list_cursor_ids_of_partition(
        &mut self,
        partition: PartitionId,
    ) -> Result<Vec<CursorId>> {
        let sql = "SELECT id FROM rowmq_cursors WHERE partition_id = ? ORDER BY id";
        self.query(Sql::new(sql, values![partition]), Row::int).await
    }

    /// Stores cursors that are new, or that this transaction has locked.
    pub async fn upsert_cursors(&mut self, cursors: &[CursorRow]) -> Result<()> {
        self.upsert(&CURSORS, cursors.iter().map(CursorRow::row).collect::<Result<_>>()?).await
    }

    /// Stores cursors that this transaction has locked.
    pub async fn update_cursors(&mut self, cursors: &[CursorRow]) -> Result<()> {
        let rows = cursors.iter().map(CursorRow::row).collect::<Result<_>>()?;
        self.update_locked(&CURSORS, CURSORS.rest, rows).await
    }

    pub async fn delete_cursors(&mut self, ids: Vec<CursorId>) -> Result<()> {
        self.execute(CURSORS.delete("id IN (?...)", vec![]).with_list(ids)).await.map(drop)
    }

    pub async fn list_cursor_snapshots(
        &mut self,
        cursors: Vec<CursorId>,
    ) -> Result<Vec<CursorSnapshot>> {
        let tables = with_partitions(self.dialect());
        let sql = format!("SELECT {SNAPSHOT_COLUMNS} FROM {tables}");
        self.query(
            Sql::new(sql, vec![]).with_ids(BTreeSet::from_iter(cursors)),
            CursorSnapshot::read,
        )
        .await
    }

    /// Queues a read of those `cursors` that have a message to deliver, in flight or waiting for a
    /// time. The others cost no row.
    pub fn queue_active_cursor_snapshots(
        &mut self,
        cursors: impl IntoIterator<Item = CursorId>,
    ) -> Pending<CursorSnapshot> {
        let sql = format!(
            "SELECT {SNAPSHOT_COLUMNS} FROM {} \
             AND (c.next_offset < p.head OR c.in_flight > 0 OR c.due_at < ? OR p.due_at < ?)",
            with_partitions(self.dialect())
        );
        let sql = Sql::new(sql, values![Millis::NEVER, Millis::NEVER]).with_ids(cursors);
        self.queue(sql, CursorSnapshot::read)
    }

    /// The groups that could receive something from one of `cursors` by `time`.
    pub async fn list_groups_with_work(
        &mut self,
        cursors: HashSet<CursorId>,
        time: Millis,
    ) -> Result<Vec<GroupId>> {
        let (dialect, after) = (self.dialect(), time + Span::MILLISECOND);
        let select =
            |tables| format!("SELECT c.id, c.group_id FROM {tables} AND {HAS_WORK_BEFORE}");
        let times = values![after, after, after];
        let sql = match cursors.iter().min().zip(cursors.iter().max()) {
            // For this many cursors, one range is cheaper than lists of their ids.
            Some((first, last)) if cursors.len() > 8 * LIST_VALUES => {
                let partitions = PARTITIONS.join_by_id(dialect, "p", "c.partition_id");
                let tables =
                    format!("rowmq_cursors c {{by key}} {partitions} WHERE c.id BETWEEN ? AND ?");
                Sql::new(select(tables), [values![*first, *last], times].concat())
            }
            _ => {
                Sql::new(select(with_partitions(dialect)), times).with_ids(cursors.iter().copied())
            }
        };
        let found = self.query(sql, |row| Ok((row.int()?, row.int()?))).await?;
        Ok(found.into_iter().filter(|(id, _)| cursors.contains(id)).map(|it| it.1).collect())
    }

    /// A group's cursors, each with its partition. This is for a group whose catalog row cannot be
    /// read.
    pub async fn list_cursor_ids_of_group(
        &mut self,
        group: GroupId,
    ) -> Result<Vec<(CursorId, PartitionId)>> {
        let sql = "SELECT id, partition_id FROM rowmq_cursors WHERE group_id = ?";
        self.query(Sql::new(sql, values![group]), |row| Ok((row.int()?, row.int()?))).await
    }

    /// Locks cursors without decoding them, so that a damaged cursor can be deleted. `ids` must
    /// ascend, to keep the lock order.
    pub async fn lock_cursors_for_deletion(&mut self, ids: Vec<CursorId>) -> Result<()> {
        let sql = "SELECT id FROM rowmq_cursors {by key} WHERE id IN (?...) ORDER BY id {lock}";
        self.query(Sql::new(sql, vec![]).with_list(ids), Row::int::<CursorId>).await.map(drop)
    }
}

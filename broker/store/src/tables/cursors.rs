//! Cursors: one row for each group in each partition. A cursor's leases, lanes and dead letters
//! change only while its row is locked.

use std::collections::HashSet;

use rowmq_api::Name;
use rowmq_engine::{CursorState, Millis, Offset, Progress, Totals};

use crate::{
    CursorId, GroupId, PartitionId, Pending, Result, Session,
    encoding::{decode, encode},
    sql::{Dialect, LIST_VALUES, Row, Sql, Table, Value, padded, placeholders, values},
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
            state: decode("cursor", row.slice()?)?,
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
            encode("cursor", &self.state)?,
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

/// Joins cursors `c` with their partitions `p`. Each partition is looked up by its key, whatever the
/// planner's statistics say.
fn with_partitions(dialect: Dialect) -> String {
    let join = match dialect {
        Dialect::Sqlite => "CROSS JOIN rowmq_partitions p ON p.id = c.partition_id",
        Dialect::Postgres => {
            "CROSS JOIN LATERAL (SELECT id, head, tail, due_at FROM rowmq_partitions \
             WHERE id = c.partition_id OFFSET 0) p"
        }
        Dialect::MySql => {
            "{by key} STRAIGHT_JOIN rowmq_partitions p {by key} ON p.id = c.partition_id"
        }
    };
    format!("rowmq_cursors c {join}")
}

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

fn lock_statement(ids: impl IntoIterator<Item = CursorId>) -> Sql {
    CURSORS.select("{by key} WHERE id IN (?...) ORDER BY id {lock}", vec![]).with_list(ids)
}

impl Session {
    /// Locks the cursors among `ids` that exist. `ids` must ascend, because a long list takes
    /// several statements, and the lock order must hold across them.
    pub async fn lock_cursors(
        &mut self,
        ids: impl IntoIterator<Item = CursorId>,
    ) -> Result<Vec<CursorRow>> {
        self.query(lock_statement(ids), CursorRow::read).await
    }

    /// Queues a [`Self::lock_cursors`].
    pub fn queue_lock_cursors(
        &mut self,
        ids: impl IntoIterator<Item = CursorId>,
    ) -> Pending<CursorRow> {
        self.queue(lock_statement(ids), CursorRow::read)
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

    /// Guards, without a lock, that none of the cursors [has work](CursorSnapshot::has_work) before
    /// `time`.
    pub fn expect_no_work_before(&mut self, ids: &[CursorId], time: Millis) {
        for ids in ids.chunks(LIST_VALUES) {
            let ids = padded(ids.iter().copied());
            let clauses = format!(
                "{} WHERE (c.next_offset < p.head OR c.due_at < ? OR c.lapse_at < ? OR p.due_at < ?) \
                 AND c.id IN ({})",
                with_partitions(self.dialect()),
                placeholders(ids.len())
            );
            self.expect_count(0, &clauses, [values![time, time, time], ids].concat());
        }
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

    pub async fn delete_cursors(&mut self, ids: Vec<CursorId>) -> Result<()> {
        self.execute(CURSORS.delete("id IN (?...)", vec![]).with_list(ids)).await.map(drop)
    }

    pub async fn list_cursor_snapshots(
        &mut self,
        cursors: Vec<CursorId>,
    ) -> Result<Vec<CursorSnapshot>> {
        let tables = with_partitions(self.dialect());
        let sql = format!("SELECT {SNAPSHOT_COLUMNS} FROM {tables} WHERE c.id IN (?...)");
        self.query(Sql::new(sql, vec![]).with_list(cursors), CursorSnapshot::read).await
    }

    /// Queues a read of those `cursors` that have a message to deliver, in flight or waiting for a
    /// time. The others cost no row.
    pub fn queue_active_cursor_snapshots(
        &mut self,
        cursors: impl IntoIterator<Item = CursorId>,
    ) -> Pending<CursorSnapshot> {
        let sql = format!(
            "SELECT {SNAPSHOT_COLUMNS} FROM {} WHERE c.id IN (?...) \
             AND (c.next_offset < p.head OR c.in_flight > 0 OR c.due_at < ? OR p.due_at < ?)",
            with_partitions(self.dialect())
        );
        let sql = Sql::new(sql, values![Millis::NEVER, Millis::NEVER]).with_list(cursors);
        self.queue(sql, CursorSnapshot::read)
    }

    /// The groups that could receive something from one of `cursors` by `time`. This takes one
    /// statement for any number of cursors.
    pub async fn list_groups_with_work(
        &mut self,
        cursors: HashSet<CursorId>,
        time: Millis,
    ) -> Result<Vec<GroupId>> {
        let all = "SELECT c.id, c.group_id \
                   FROM rowmq_cursors c JOIN rowmq_partitions p ON p.id = c.partition_id \
                   WHERE (c.next_offset < p.head OR c.due_at <= ? OR c.lapse_at <= ? OR p.due_at <= ?)";
        let times = values![time, time, time];
        let sql = if cursors.len() <= LIST_VALUES {
            Sql::new(format!("{all} AND c.id IN (?...)"), times).with_list(cursors.iter().copied())
        } else {
            Sql::new(all, times)
        };
        let found = self.query(sql, |row| Ok((row.int()?, row.int()?))).await?;
        Ok(found.into_iter().filter(|(id, _)| cursors.contains(id)).map(|it| it.1).collect())
    }

    /// Some of the groups that have a lease past its deadline.
    pub async fn list_groups_with_expired_leases(&mut self, now: Millis) -> Result<Vec<Name>> {
        let sql = "SELECT name FROM rowmq_catalog \
                   WHERE id IN (SELECT group_id FROM rowmq_cursors WHERE lapse_at <= ?) LIMIT 1000";
        self.query(Sql::new(sql, values![now]), Row::name).await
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

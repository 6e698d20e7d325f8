//! Cursors: one row for each group in each partition. A cursor's leases, lanes and dead letters
//! change only while its row is locked.

use std::collections::HashSet;

use rowmq_api::Name;
use rowmq_engine::{CursorState, Millis, Offset, Progress, Totals};

use crate::{
    CursorId, GroupId, PartitionId, Result, Session,
    encoding::{decode_cursor, encode_cursor},
    sql::{LIST_VALUES, Row, Sql, Table, Value, values},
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

impl Session {
    /// Locks the cursors among `ids` that exist. `ids` must ascend, because a long list takes
    /// several statements, and the lock order must hold across them.
    pub async fn lock_cursors(
        &mut self,
        ids: impl IntoIterator<Item = CursorId>,
    ) -> Result<Vec<CursorRow>> {
        let sql = CURSORS.select("{by key} WHERE id IN (?...) ORDER BY id {lock}", vec![]);
        self.query(sql.with_list(ids), CursorRow::read).await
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
        let sql = "SELECT c.id, p.id, p.head, p.tail, p.due_at, c.next_offset, c.floor_offset, \
                   c.in_flight, c.aside, c.retrying, c.dead, c.dismissed, c.acked, c.failed, c.died, \
                   c.expired, c.settled_bytes, c.due_at, c.lapse_at \
                   FROM rowmq_cursors c JOIN rowmq_partitions p ON p.id = c.partition_id \
                   WHERE c.id IN (?...)";
        let read = |row: &mut Row| {
            Ok(CursorSnapshot {
                cursor: row.int()?,
                partition: row.int()?,
                head: row.int()?,
                tail: row.int()?,
                delayed_due_at: row.int()?,
                progress: read_progress(row)?,
            })
        };
        self.query(Sql::new(sql, vec![]).with_list(cursors), read).await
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

//! Where the erased messages of a log are.
//!
//! A tombstone keeps its offset and its place in the byte totals, so the differences of those
//! totals count it. This table says how much to take off. It changes only while its partition is
//! locked.

use std::collections::{BTreeMap, HashMap};

use rowmq_engine::{BLOCK_LEN, Dismissal, Offset, Progress, block_of};
use serde::{Deserialize, Serialize};

use crate::{
    CursorId, LogPosition, Partition, PartitionId, Result, Session,
    encoding::{decode, encode},
    sql::{Row, Sql, Table, values},
};

pub(super) const TOMBSTONES: Table = Table {
    name: "rowmq_tombstones",
    key: "partition_id, end_offset",
    rest: "messages, bytes, runs",
};
const FORMAT: &str = "tombstones";
const BLOCKS_PER_READ: usize = 64;

/// Consecutive tombstones in one block. Each end has its offset, and the bytes before that offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TombstoneRun {
    start: (Offset, i64),
    end: (Offset, i64),
}

impl TombstoneRun {
    /// The tombstone at `position`, of a message of `size` bytes.
    pub fn one(LogPosition { offset, bytes }: LogPosition, size: i64) -> Self {
        Self { start: (offset, bytes), end: (offset + 1, bytes + size) }
    }

    /// The part of the run from `position` on, if there is any.
    fn from(self, LogPosition { offset, bytes }: LogPosition) -> Option<Self> {
        (self.end.0 > offset).then(|| Self { start: self.start.max((offset, bytes)), ..self })
    }
}

/// How many tombstones there are, and how many bytes their messages had.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TombstoneCount {
    pub messages: i64,
    pub bytes: i64,
}

impl TombstoneCount {
    fn add(&mut self, runs: impl IntoIterator<Item = TombstoneRun>) {
        for TombstoneRun { start, end } in runs {
            self.messages += end.0 - start.0;
            self.bytes += end.1 - start.1;
        }
    }
}

fn block_end(offset: Offset) -> Offset {
    Offset((block_of(offset) + 1) * BLOCK_LEN)
}

/// Sorts the runs of one block, and joins those that touch.
fn merge(mut runs: Vec<TombstoneRun>) -> Vec<TombstoneRun> {
    runs.sort_unstable();
    runs.dedup_by(|next, joined| {
        let touches = next.start.0 <= joined.end.0;
        if touches {
            joined.end = joined.end.max(next.end);
        }
        touches
    });
    runs
}

fn read_block(row: &mut Row) -> Result<(Offset, Vec<TombstoneRun>)> {
    Ok((row.int()?, decode(FORMAT, row.slice()?)?))
}

impl Session {
    /// Records new tombstones of a locked partition.
    pub async fn update_tombstones(
        &mut self,
        partition: PartitionId,
        new: Vec<TombstoneRun>,
    ) -> Result<()> {
        let mut blocks = BTreeMap::<Offset, Vec<TombstoneRun>>::new();
        new.into_iter().for_each(|run| blocks.entry(block_end(run.start.0)).or_default().push(run));
        let sql = "SELECT end_offset, runs FROM rowmq_tombstones \
                   WHERE partition_id = ? AND end_offset IN (?...)";
        let sql = Sql::new(sql, values![partition]).with_list(blocks.keys().copied());
        for (end, stored) in self.query(sql, read_block).await? {
            blocks.entry(end).or_default().extend(stored);
        }
        let row = |(end, runs)| {
            let (runs, mut count) = (merge(runs), TombstoneCount::default());
            count.add(runs.iter().copied());
            Ok(values![partition, end, count.messages, count.bytes, encode(FORMAT, &runs)?])
        };
        self.upsert(&TOMBSTONES, blocks.into_iter().map(row).collect::<Result<_>>()?).await
    }

    /// The tombstones that each of `partitions` stores. A partition without any has no entry.
    pub async fn count_tombstones(
        &mut self,
        partitions: &[Partition],
    ) -> Result<HashMap<PartitionId, TombstoneCount>> {
        let edited = partitions.iter().filter(|it| it.has_been_edited());
        let tails: HashMap<_, _> = edited.map(|it| (it.id, it.tail_position())).collect();
        let query = |columns: &str, rest: &str| {
            let sql = format!(
                "SELECT t.partition_id, {columns} FROM rowmq_tombstones t \
                 JOIN rowmq_partitions p ON p.id = t.partition_id \
                 WHERE t.partition_id IN (?...) AND {rest}"
            );
            Sql::new(sql, vec![]).with_list(tails.keys().copied())
        };
        let whole_blocks = query(
            "CAST(SUM(t.messages) AS {integer}), CAST(SUM(t.bytes) AS {integer})",
            &format!("t.end_offset >= p.tail + {BLOCK_LEN} GROUP BY t.partition_id"),
        );
        let read = |row: &mut Row| {
            Ok((row.int()?, TombstoneCount { messages: row.int()?, bytes: row.int()? }))
        };
        let mut counts = HashMap::from_iter(self.query(whole_blocks, read).await?);
        let with_tail = format!("t.end_offset > p.tail AND t.end_offset < p.tail + {BLOCK_LEN}");
        let read = |row: &mut Row| Ok((row.int()?, read_block(row)?.1));
        for (id, runs) in self.query(query("t.end_offset, t.runs", &with_tail), read).await? {
            let stored = runs.into_iter().filter_map(|run| run.from(*tails.get(&id)?));
            counts.entry(id).or_default().add(stored);
        }
        Ok(counts)
    }

    /// How many of the partition's messages from `position` on are erased.
    pub async fn count_tombstones_from(
        &mut self,
        partition: &Partition,
        position: LogPosition,
    ) -> Result<i64> {
        if !partition.has_been_edited() {
            return Ok(0);
        }
        let (end, mut count) = (block_end(position.offset), TombstoneCount::default());
        let first = "SELECT end_offset, runs FROM rowmq_tombstones \
                     WHERE partition_id = ? AND end_offset = ?";
        for (_, runs) in self.query(Sql::new(first, values![partition.id, end]), read_block).await?
        {
            count.add(runs.into_iter().filter_map(|run| run.from(position)));
        }
        let later = "SELECT CAST(COALESCE(SUM(messages), 0) AS {integer}) FROM rowmq_tombstones \
                     WHERE partition_id = ? AND end_offset > ?";
        let later = self.query_first(Sql::new(later, values![partition.id, end]), Row::int).await?;
        Ok(count.messages + later.unwrap_or(0))
    }

    /// Settles the tombstones ahead of a cursor that has just been placed in a locked partition, so
    /// that they are not in its backlog. Updates `progress`, which the caller stores.
    pub async fn dismiss_tombstones(
        &mut self,
        cursor: CursorId,
        partition: &Partition,
        progress: &mut Progress,
    ) -> Result<()> {
        let start = LogPosition { offset: progress.next, bytes: progress.settled_bytes };
        let mut after = start.offset;
        while partition.has_been_edited() && after < partition.head {
            let sql = format!(
                "SELECT end_offset, runs FROM rowmq_tombstones WHERE partition_id = ? \
                 AND end_offset > ? ORDER BY end_offset LIMIT {BLOCKS_PER_READ}"
            );
            let blocks =
                self.query(Sql::new(sql, values![partition.id, after]), read_block).await?;
            after = blocks.last().map_or(Offset::NEVER, |(end, _)| *end);
            let mut dismissals = Vec::new();
            for (end, runs) in blocks {
                let ahead = settle(progress, runs.into_iter().filter_map(|run| run.from(start)));
                dismissals.extend((!ahead.is_empty()).then(|| (block_of(end - 1), ahead)));
            }
            self.update_dismissals(cursor, &dismissals).await?;
        }
        Ok(())
    }
}

/// Moves a cursor past the `runs` at its position, and returns dismissals for the other runs.
fn settle(progress: &mut Progress, runs: impl Iterator<Item = TombstoneRun>) -> Vec<Dismissal> {
    let mut dismissals = Vec::new();
    for TombstoneRun { start, end } in runs {
        progress.settled_bytes += end.1 - start.1;
        if start.0 == progress.next {
            (progress.next, progress.floor) = (end.0, end.0);
        } else {
            progress.dismissed += end.0 - start.0;
            let offsets = start.0.up_to(end.0);
            dismissals.extend(offsets.map(|offset| Dismissal { offset, replayed: false }));
        }
    }
    dismissals
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tombstones at `offsets`, in a log whose messages have 10 bytes each.
    fn runs(offsets: &[i64]) -> Vec<TombstoneRun> {
        let at = |offset: &i64| LogPosition { offset: Offset(*offset), bytes: offset * 10 };
        merge(offsets.iter().map(|offset| TombstoneRun::one(at(offset), 10)).collect())
    }

    #[test]
    fn neighbours_are_joined_and_the_format_is_fixed() {
        let encoded = encode(FORMAT, &runs(&[2, 5, 1, 2])).unwrap();
        assert_eq!(&encoded[..], b"\x01\x02\x02\x14\x06\x3c\x0a\x64\x0c\x78");
    }

    #[test]
    fn a_new_cursor_passes_the_first_tombstones_and_dismisses_the_others() {
        let start = LogPosition { offset: Offset(1), bytes: 10 };
        let mut progress = Progress::starting_at(start.offset, start.bytes);
        let ahead = runs(&[0, 1, 2, 4, 5]).into_iter().filter_map(|run| run.from(start));
        let dismissed = Vec::from_iter(settle(&mut progress, ahead).iter().map(|it| it.offset.0));
        assert_eq!((progress.next, dismissed), (Offset(3), vec![4, 5]));
        assert_eq!((progress.backlog(Offset(7)), progress.settled_bytes), (2, 50));
    }
}

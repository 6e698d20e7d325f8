//! Corrects the stored times that a step back of the database's clock has left in the future.
//!
//! Each operation finds its rows by a time that has happened, such as a last write, and moves that
//! time to the present. So it is safe to repeat, and to run on several brokers at once.

use rowmq_api::Mode;
use rowmq_engine::{
    CLOCK_TOLERANCE, Cursor, LaneId, Millis, NEVER, SERIALS_PER_MILLI, clock_step, rewound,
};

use super::marks::MARKS;
use crate::{
    CursorId, CursorRow, Delayed, Error, Partition, PartitionId, Result, Session, Stored,
    TransactionRow,
    sql::{Row, Sql, values},
};

/// The cursors, or the partitions, that one look finds.
const STEP: usize = 256;
const LONGEST_BACKOFF: Millis = 600_000;

impl Session {
    /// Whether a cursor, a mark or a registration was written at a time that is yet to come.
    pub async fn has_future_times(&mut self) -> Result<bool> {
        // The clock is read by the same statement, so a slow one takes no later write for a step.
        let sql = format!(
            "SELECT 1 FROM (SELECT {{now}} + {CLOCK_TOLERANCE} AS latest) clock \
             WHERE EXISTS (SELECT 1 FROM rowmq_cursors WHERE revision >= (latest + 1) * {SERIALS_PER_MILLI}) \
             OR EXISTS (SELECT 1 FROM rowmq_partitions WHERE last_mark_at > latest) \
             OR EXISTS (SELECT 1 FROM rowmq_consumers WHERE seen_at > latest) \
             OR EXISTS (SELECT 1 FROM rowmq_brokers WHERE seen_at > latest)"
        );
        Ok(self.first(Sql::new(sql, vec![]), |_| Ok(())).await?.is_some())
    }

    /// Some of the cursors that were last written in the future.
    pub async fn future_cursors(&mut self, now: Millis) -> Result<Vec<CursorId>> {
        let sql = format!("SELECT id FROM rowmq_cursors WHERE revision >= ? LIMIT {STEP}");
        let lowest = (now + CLOCK_TOLERANCE + 1) * SERIALS_PER_MILLI;
        self.query(Sql::new(sql, values![lowest]), Row::int).await
    }

    /// Moves all times of a locked cursor back, if it was last written in the future. `now` must
    /// have been read after the lock was taken.
    ///
    /// All lanes move in one transaction. Otherwise a lane that is written meanwhile could not be
    /// told from one that has yet to move, and its retry would come early.
    pub async fn rewind_cursor(&mut self, row: &mut CursorRow, now: Millis) -> Result<()> {
        let Some(step) = clock_step(row.revision / SERIALS_PER_MILLI, now) else { return Ok(()) };
        // The mode only matters to a cursor that reads the log.
        let mut cursor = Cursor::new(Mode::Parallel, row.progress, row.ledger.clone());
        self.drive(row.id, &mut cursor, |it| it.rewind(step)).await?;
        let changes = cursor.take_changes().ok_or(Error::Damaged("cursor"))?;
        (row.progress, row.ledger) = (changes.progress, changes.ledger.clone());
        self.save_exceptions(&[(row.id, changes)]).await?;

        let mut after = Some(LaneId::BEFORE_ALL).filter(|_| row.progress.aside > 0);
        while let Some(last) = after {
            let mut lanes = self.lanes_after(row.id, last).await?;
            lanes.iter_mut().for_each(|(_, lane)| lane.rewind(step));
            self.save_lanes(row.id, &lanes).await?;
            after = lanes.last().map(|(id, _)| *id);
        }
        // The clock has shown this millisecond before, so the start of its range may have been used.
        row.revision = now * SERIALS_PER_MILLI + SERIALS_PER_MILLI / 2;
        self.save_cursors(std::slice::from_ref(row)).await
    }

    /// Some of the partitions with a mark in the future, by id.
    pub async fn partitions_with_future_marks(&mut self, now: Millis) -> Result<Vec<PartitionId>> {
        let sql = format!(
            "SELECT id FROM rowmq_partitions WHERE last_mark_at > ? ORDER BY id LIMIT {STEP}"
        );
        self.query(Sql::new(sql, values![now + CLOCK_TOLERANCE]), Row::int).await
    }

    /// Replaces a locked partition's marks in the future by one at `now`. The caller saves it.
    pub async fn rewind_marks(&mut self, partition: &mut Partition, now: Millis) -> Result<()> {
        if clock_step(partition.last_mark_at, now).is_none() {
            return Ok(());
        }
        let future = MARKS.delete("partition_id = ? AND marked_at > ?", values![partition.id, now]);
        partition.last_mark_at = now;
        if self.change(future).await? > 0 {
            self.mark(partition, partition.passed, now).await?;
        }
        Ok(())
    }

    /// Has consumers and brokers that were seen in the future count as seen now. Notices and
    /// sign-ins are left to wait no longer than their longest back-off.
    pub async fn rewind_registry(&mut self) -> Result<()> {
        let columns = [
            ("rowmq_consumers", "seen_at", 0),
            ("rowmq_brokers", "seen_at", 0),
            ("rowmq_notices", "due_at", LONGEST_BACKOFF),
            ("rowmq_attempts", "next_at", LONGEST_BACKOFF),
        ];
        for (table, column, wait) in columns {
            let sql =
                format!("UPDATE {table} SET {column} = {{now}} + ? WHERE {column} > {{now}} + ?");
            self.change(Sql::new(sql, values![wait, wait + CLOCK_TOLERANCE])).await?;
        }
        Ok(())
    }
}

impl Delayed {
    /// The message with its delay starting again, if it has one and was published after `now`.
    pub fn rewound_to(&self, now: Millis) -> Result<Option<Self>> {
        // A message that is just within the tolerance stays, and must stay ahead of later ones.
        let published_at = now + CLOCK_TOLERANCE;
        let step = self.message.published_at - published_at;
        if step <= 0 || self.message.waits_for_fixed_time()? {
            return Ok(None);
        }
        let message = Stored { published_at, ..self.message.clone() };
        Ok(Some(Self { due_at: self.due_at - step, message, ..*self }))
    }
}

impl TransactionRow {
    /// Moves the times of an undecided transaction back, if it was prepared or last checked after
    /// `now`. Says whether it was.
    pub fn rewind_to(&mut self, now: Millis) -> bool {
        let state = &mut self.state;
        let last_event = match state.checks {
            0 => state.prepared_at,
            _ => self.check_at.min(state.give_up_at) - state.check_interval,
        };
        let step = clock_step(last_event, now).filter(|_| self.decided_at == NEVER);
        let Some(step) = step else { return false };
        for time in [&mut self.check_at, &mut state.give_up_at] {
            *time = rewound(*time, step);
        }
        state.prepared_at = state.prepared_at.min(now);
        true
    }
}

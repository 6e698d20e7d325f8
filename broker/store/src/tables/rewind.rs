//! Corrects the stored times that a step back of the database's clock has left in the future.
//!
//! Each operation finds its rows by a time that must be in the past, such as the time of a last
//! write, and moves that time to the present. So an operation is safe to repeat, and to run on
//! several brokers at once.

use rowmq_api::{Mode, Span};
use rowmq_engine::{
    CLOCK_TOLERANCE, Cursor, LaneId, Millis, SERIALS_PER_MILLI, clock_step, rewound,
};

use super::retention_checkpoints::RETENTION_CHECKPOINTS;
use crate::{
    CursorId, CursorRow, DelayedMessage, Error, Partition, PartitionId, PartitionSet, Result,
    Session, StoredMessage, TransactionRow,
    sql::{Row, Sql, values},
};

/// The most cursors or partitions that one query returns.
const PAGE_ROWS: usize = 256;
const LONGEST_BACKOFF: Span = Span::from_secs(600);

impl Session {
    /// Whether a consumer, a broker, or a cursor or a retention checkpoint of `partitions` was last
    /// written at a time in the future.
    pub async fn has_future_times(&mut self, partitions: &PartitionSet) -> Result<bool> {
        // Read the clock in the same statement. With an earlier reading, a write that came in
        // between would look like a step of the clock.
        let latest = format!("{{now}} + {}", CLOCK_TOLERANCE.millis());
        let in_registry = format!(
            "SELECT 1 FROM (SELECT {latest} AS latest) clock \
             WHERE EXISTS (SELECT 1 FROM rowmq_consumers WHERE seen_at > latest) \
             OR EXISTS (SELECT 1 FROM rowmq_brokers WHERE seen_at > latest)"
        );
        let in_partitions = format!(
            "SELECT 1 FROM rowmq_partitions p {{by key}} WHERE (p.last_mark_at > (SELECT {latest}) \
             OR (SELECT MAX(c.revision) FROM {} WHERE c.partition_id = p.id) \
                 >= (SELECT ({latest} + 1) * {SERIALS_PER_MILLI})) \
             AND p.id {{in set}} LIMIT 1",
            self.cursors_by_partition()
        );
        Ok(self.query_first(Sql::new(in_registry, vec![]), |_| Ok(())).await?.is_some()
            || !self
                .query_partitions(partitions, &in_partitions, vec![], |_| Ok(()))
                .await?
                .is_empty())
    }

    /// Some of the cursors that were last written in the future.
    pub async fn list_future_cursor_ids(&mut self, now: Millis) -> Result<Vec<CursorId>> {
        let sql = format!("SELECT id FROM rowmq_cursors WHERE revision >= ? LIMIT {PAGE_ROWS}");
        let lowest = ((now + CLOCK_TOLERANCE).0 + 1) * SERIALS_PER_MILLI;
        self.query(Sql::new(sql, values![lowest]), Row::int).await
    }

    /// Moves all times of a locked cursor back, if the cursor was last written in the future. `now`
    /// must have been read after the lock was taken, or a write made while waiting for the lock
    /// would seem to be in the future.
    ///
    /// All lanes move in one transaction. Otherwise a lane that is written meanwhile would look
    /// like a lane that has yet to move. It would be moved too, and its retry would come early.
    pub async fn rewind_cursor(&mut self, row: &mut CursorRow, now: Millis) -> Result<()> {
        let Some(step) = clock_step(Millis(row.revision / SERIALS_PER_MILLI), now) else {
            return Ok(());
        };
        // The mode only matters to a cursor that reads the log.
        let mut cursor = Cursor::new(Mode::Parallel, row.progress, row.state.clone());
        self.run_cursor_operation(row.id, &mut cursor, |it| it.rewind(step)).await?;
        let changes = cursor.take_changes().ok_or(Error::Damaged("cursor"))?;
        (row.progress, row.state) = (changes.progress, changes.state.clone());
        self.update_delivery_state(&[(row.id, changes)]).await?;

        let mut after = Some(LaneId::BEFORE_ALL).filter(|_| row.progress.in_lanes > 0);
        while let Some(last) = after {
            let mut lanes = self.list_lanes_after(row.id, last).await?;
            lanes.iter_mut().for_each(|(_, lane)| lane.rewind(step));
            self.upsert_lanes(row.id, &lanes).await?;
            after = lanes.last().map(|(id, _)| *id);
        }
        // The clock has passed this millisecond before, so its first revisions may have been used.
        // Start in the middle of its range.
        row.revision = now.0 * SERIALS_PER_MILLI + SERIALS_PER_MILLI / 2;
        self.upsert_cursors(std::slice::from_ref(row)).await
    }

    /// Some of the partitions with a retention checkpoint in the future, by id.
    pub async fn list_partitions_with_future_checkpoints(
        &mut self,
        now: Millis,
    ) -> Result<Vec<PartitionId>> {
        let sql = format!(
            "SELECT id FROM rowmq_partitions WHERE last_mark_at > ? ORDER BY id LIMIT {PAGE_ROWS}"
        );
        self.query(Sql::new(sql, values![now + CLOCK_TOLERANCE]), Row::int).await
    }

    /// Replaces a locked partition's future checkpoints with one checkpoint at `now`. The caller
    /// stores `partition`.
    pub async fn rewind_retention_checkpoints(
        &mut self,
        partition: &mut Partition,
        now: Millis,
    ) -> Result<()> {
        if clock_step(partition.last_checkpoint_at, now).is_none() {
            return Ok(());
        }
        let future = RETENTION_CHECKPOINTS
            .delete("partition_id = ? AND marked_at > ?", values![partition.id, now]);
        partition.last_checkpoint_at = now;
        if self.execute(future).await? > 0 {
            self.upsert_retention_checkpoint(partition, partition.archive_end, now).await?;
        }
        Ok(())
    }

    /// Sets the future heartbeats of consumers and brokers to the current time. Shortens the waits
    /// of notices and sign-in attempts to the longest backoff.
    pub async fn rewind_heartbeats_and_backoffs(&mut self) -> Result<()> {
        let columns = [
            ("rowmq_consumers", "seen_at", Span::ZERO),
            ("rowmq_brokers", "seen_at", Span::ZERO),
            ("rowmq_notices", "due_at", LONGEST_BACKOFF),
            ("rowmq_attempts", "next_at", LONGEST_BACKOFF),
        ];
        for (table, column, wait) in columns {
            let sql =
                format!("UPDATE {table} SET {column} = {{now}} + ? WHERE {column} > {{now}} + ?");
            self.execute(Sql::new(sql, values![wait, wait.millis() + CLOCK_TOLERANCE.millis()]))
                .await?;
        }
        Ok(())
    }
}

impl DelayedMessage {
    /// If the message has a delay and was published after `now`, returns a copy whose delay starts
    /// again.
    pub fn rewound_to(&self, now: Millis) -> Result<Option<Self>> {
        // A message that is just within the tolerance is not moved. Moved messages go to the end of
        // the tolerance, so that they stay behind such a message.
        let published_at = now + CLOCK_TOLERANCE;
        let step = self.message.published_at.since(published_at);
        if step == Span::ZERO || self.message.waits_for_fixed_time()? {
            return Ok(None);
        }
        let message = StoredMessage { published_at, ..self.message.clone() };
        Ok(Some(Self { due_at: self.due_at - step, message, ..*self }))
    }
}

impl TransactionRow {
    /// Moves the times of an undecided transaction back, if it was prepared or last checked after
    /// `now`. Returns whether the times were moved.
    pub fn rewind_to(&mut self, now: Millis) -> bool {
        let is_undecided = self.is_undecided();
        let state = &mut self.state;
        let last_event = match state.checks {
            0 => state.prepared_at,
            _ => self.check_at.min(state.give_up_at) - state.check_interval,
        };
        let step = clock_step(last_event, now).filter(|_| is_undecided);
        let Some(step) = step else { return false };
        for time in [&mut self.check_at, &mut state.give_up_at] {
            *time = rewound(*time, step);
        }
        state.prepared_at = state.prepared_at.min(now);
        true
    }
}

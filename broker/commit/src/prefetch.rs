//! Reads, together with the locks, the leases and segments that the engine will probably ask for.
//! Otherwise each would cost a round trip while the rows are locked.

use rowmq_engine::{Lease, LeaseId, Offset};
use rowmq_store::{CursorId, LogRow, Pending, Result, Session, segments_from};

use crate::{
    batch_tx::BatchTx,
    caches::Caches,
    cursors::{LockedCursors, READ_AHEAD},
    load::Plan,
};

/// The most cursors whose logs, or whose new leases, one batch reads on suspicion. This bounds the
/// memory of the replies.
const MAX_CURSORS: usize = 4;

#[derive(Default)]
pub(crate) struct Prefetch {
    leases: Vec<(CursorId, Vec<LeaseId>, Vec<Pending<Lease>>)>,
    logs: Vec<(CursorId, Offset, Pending<LogRow>)>,
}

impl Prefetch {
    pub fn queue(tx: &mut Session, caches: &Caches, plan: &Plan) -> Self {
        let mut prefetch = Self::default();
        // On SQLite a later read costs no more than this one.
        if !tx.is_shared() {
            return prefetch;
        }
        let mut with_new_leases = 0;
        for (&id, cursor) in &plan.choice.cursors {
            let is_doubtful =
                plan.expected.doubtful.contains(&id) || caches.hints.lock().doubts_cursor(id);
            if !cursor.leases.is_empty() && (is_doubtful || !caches.has_leases(id, &cursor.leases))
            {
                let ids = Vec::from_iter(cursor.leases.iter().copied());
                let pending = tx.queue_leases(id, &ids);
                prefetch.leases.push((id, ids, pending));
            }
            // Every operation needs the open leases, so also those that another broker has made.
            if (is_doubtful || plan.is_retry) && with_new_leases < MAX_CURSORS {
                with_new_leases += 1;
                let floor = caches.hints.lock().cursor(id).map_or(Offset(0), |it| it.floor);
                let (from, token) = caches.cursor_position(id).unwrap_or((floor, 0));
                prefetch.leases.push((id, Vec::new(), vec![tx.queue_new_leases(id, from, token)]));
            }
            let Some(expected) = plan.expected.snapshots.get(&id) else { continue };
            let wanted =
                expected.progress.next..expected.progress.next + cursor.demand.min(READ_AHEAD);
            if let Some(from) = caches.first_uncached(cursor.partition, wanted)
                && (is_doubtful || (from < expected.head && !plan.expected.has_unknown))
                && prefetch.logs.len() < MAX_CURSORS
            {
                let pending = tx.queue_log_rows(cursor.partition, from..from + READ_AHEAD);
                prefetch.logs.push((id, from, pending));
            }
        }
        prefetch
    }

    /// Gives the leases to their cursors, and puts the segments into the cache.
    pub async fn supply(self, batch: &mut BatchTx<'_>, cursors: &mut LockedCursors) -> Result<()> {
        for (id, asked, pending) in self.leases {
            let mut found = Vec::new();
            for pending in pending {
                found.extend(batch.tx.fetch(pending).await?);
            }
            // A cursor that was rewound has rewritten its leases since they were read.
            if let Some(locked) = cursors.by_id.get_mut(&id).filter(|it| !it.was_rewound) {
                locked.cursor.supply_leases(&asked, found);
            }
        }
        for (id, from, pending) in self.logs {
            let segments = segments_from(batch.tx.fetch(pending).await?, from)?;
            if let Some(locked) = cursors.by_id.get(&id) {
                batch.caches.insert_segments(locked.edition, segments.into_iter().map(Into::into));
            }
        }
        Ok(())
    }
}

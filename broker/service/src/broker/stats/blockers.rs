//! Finds the message that blocks a key or a `Serial` partition.

use rowmq_api::Blocker;
use rowmq_commit::Result;
use rowmq_engine::{Lease, Millis, Outcome, PendingMessage, block_of, timestamp};
use rowmq_store::{CursorSnapshot, Group, Session};

/// A blocker whose message has not been read yet.
pub(super) struct UnreadBlocker {
    snapshot: CursorSnapshot,
    pending: PendingMessage,
    attempts: u32,
    pub since: Millis,
}

/// Finds the cursor's blocker with the lowest offset. Only the oldest lanes and leases are read, so
/// the cost does not grow with their number.
pub(super) async fn find(
    session: &mut Session,
    group: &Group,
    snapshot: CursorSnapshot,
    now: Millis,
) -> Result<Option<UnreadBlocker>> {
    let CursorSnapshot { cursor, progress, .. } = snapshot;
    let mut candidates = Vec::new();
    if progress.in_lanes > 0 {
        let lanes = session.list_oldest_waiting_key_lanes(cursor).await?;
        let failed =
            lanes.iter().filter_map(|lane| lane.unpaged().next()).filter(|it| it.failures > 0);
        candidates.extend(failed.map(|pending| (*pending, pending.failures)));
    }
    if progress.in_flight > 0 {
        for lease in session.list_oldest_open_leases(cursor, block_of(progress.floor)).await? {
            let is_slow = now > lease.granted_at + group.spec.lease;
            let held = lease.entries.iter().filter(|it| it.outcome == Outcome::Held);
            let stuck = held.filter(|it| it.key.is_some() && (is_slow || it.message.failures > 0));
            candidates.extend(stuck.map(|it| (it.message, it.message.failures.saturating_add(1))));
        }
    }
    let Some((pending, attempts)) = candidates.into_iter().min_by_key(|(it, _)| it.offset) else {
        return Ok(None);
    };
    // The block starts at the first attempt. After a seek, a release or a replay a message has
    // several first attempts, and the latest counts.
    let is_first = |lease: &&Lease| {
        lease.delivery(pending.offset).is_some_and(|(entry, _)| entry.message.failures == 0)
    };
    let leases = session.list_earliest_leases(cursor, block_of(pending.offset)).await?;
    let since = leases.iter().rfind(is_first).or(leases.last()).map_or(now, |it| it.granted_at);
    Ok(Some(UnreadBlocker { snapshot, pending, attempts, since }))
}

impl UnreadBlocker {
    /// Reads the message for its id and key. Returns `None` if the message has been settled and
    /// removed in the meantime.
    pub async fn read(self, session: &mut Session) -> Result<Option<Blocker>> {
        let (CursorSnapshot { cursor, partition, .. }, offset) =
            (self.snapshot, self.pending.offset);
        let message = if self.pending.replayed {
            session.list_replays(cursor, vec![offset]).await?.pop().map(|(_, message)| message)
        } else {
            let segments = session.list_segments(partition, offset..offset + 1).await?;
            segments.iter().find_map(|segment| segment.messages_from(offset)?.first().cloned())
        };
        let Some(message) = message else { return Ok(None) };
        let key = message.record.labels()?.key.map(str::to_owned);
        Ok(Some(Blocker::new(message.id, key, self.attempts, timestamp(self.since))))
    }
}

//! Counts what a seek skips and what it repeats.

use std::ops::Range;

use rowmq_api::{Moved, Status};
use rowmq_commit::Result;
use rowmq_engine::{Offset, Progress};
use rowmq_store::{CursorRow, LogPosition, Session};

use crate::{
    message::{GroupStatus, Location},
    partition::PartitionView,
};

/// One seek looks at no more messages than this, and at no more of their bytes.
const MAX_MESSAGES: i64 = 5000;
const MAX_BYTES: usize = 16 << 20;

/// The figures of one seek, added up over its cursors.
#[derive(Default)]
pub struct SeekCount {
    pub moved: Moved,
    messages_read: i64,
    bytes_read: usize,
}

/// How many messages one cursor loses, and how many it gets again.
#[derive(Default)]
struct Effect {
    skipped: i64,
    repeated: i64,
}

impl SeekCount {
    /// Adds the move of the cursor `row`, which reads the partition of `view`, to `target`.
    pub async fn add(
        &mut self,
        session: &mut Session,
        view: &PartitionView,
        row: &CursorRow,
        target: LogPosition,
    ) -> Result<()> {
        let (progress, head) = (&row.progress, view.partition.head);
        let erased = session.count_tombstones_from(&view.partition, target).await?;
        let (before, after) = (progress.backlog(head), head - target.offset - erased);
        let (mut floor, mut replays) = (progress.floor, 0);
        if progress.in_lanes + progress.in_flight > 0 {
            floor = floor.min(session.get_lane_floors(row.id, view.now).await?.all);
            replays = session.count_replays_below(row.id, target.offset).await?;
        }
        // An admin may have settled messages that the cursor has not reached, and they come again.
        let end = if progress.dismissed > 0 { head } else { progress.next.max(target.offset) };
        let view = view.of_cursor(row.id);
        let effect = match self.read(session, &view, floor.min(target.offset)..end, target).await? {
            Some(logged) => Effect { skipped: logged.skipped + replays, ..logged },
            None => {
                let (kept, is_exact) = count_kept(progress, floor, replays, target.offset, head);
                let leaves_out = view.topic.spec.ttl.is_some() || view.has_filter();
                self.moved.approximate |= !is_exact || leaves_out;
                Effect { skipped: before - kept, repeated: after - kept }
            }
        };
        let count = |number: i64| number.max(0).unsigned_abs();
        self.moved.backlog_before += count(before);
        self.moved.backlog_after += count(after);
        self.moved.skipped += count(effect.skipped);
        self.moved.repeated += count(effect.repeated);
        Ok(())
    }

    /// Looks at each message in `offsets`. Returns `None` if they are too many or too large.
    async fn read(
        &mut self,
        session: &mut Session,
        view: &PartitionView,
        Range { mut start, end }: Range<Offset>,
        target: LogPosition,
    ) -> Result<Option<Effect>> {
        start = start.max(view.partition.tail);
        if self.messages_read + (end - start) > MAX_MESSAGES {
            return Ok(None);
        }
        self.messages_read += (end - start).max(0);
        let mut effect = Effect::default();
        while start < end {
            let rows = session.list_log_rows(view.partition.id, start..end).await?;
            self.bytes_read += rows.iter().map(|row| row.size()).sum::<usize>();
            let Some(last) = rows.last().filter(|_| self.bytes_read <= MAX_BYTES) else {
                self.messages_read = MAX_MESSAGES;
                return Ok(None);
            };
            let wanted = start..end;
            let messages = rows.iter().flat_map(|row| row.positions());
            let messages = messages.filter(|(position, _)| wanted.contains(&position.offset));
            let messages =
                messages.map(|(at, message)| (Location::Log(at.offset), message.clone()));
            for inspected in view.inspect(session, messages.collect()).await? {
                let is_below = inspected.location.offset().is_some_and(|it| it < target.offset);
                inspected.statuses.iter().for_each(|in_group| effect.add(in_group, is_below));
            }
            start = last.offsets().end;
        }
        Ok(Some(effect))
    }
}

impl Effect {
    /// Replays below the target are counted elsewhere, because the log may no longer have them.
    fn add(&mut self, in_group: &GroupStatus, is_below_target: bool) {
        let is_waiting = in_group.status < Status::Dead;
        if is_below_target {
            self.skipped += i64::from(is_waiting && in_group.pending.iter().any(|it| !it.replayed));
        } else {
            self.repeated += i64::from(!is_waiting && in_group.is_deliverable);
        }
    }
}

/// How many unsettled messages lie at `target` or above, and whether that is exact. Otherwise it is
/// a lower bound.
fn count_kept(
    progress: &Progress,
    floor: Offset,
    replays_below: i64,
    target: Offset,
    head: Offset,
) -> (i64, bool) {
    if target <= floor {
        return (progress.backlog(head) - replays_below, true);
    }
    let unread = head - progress.next.max(target);
    let is_exact = target == head || (target >= progress.next && progress.dismissed == 0);
    ((unread - progress.dismissed).max(0), is_exact)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_alone_are_exact_unless_the_target_is_among_unsettled_messages() {
        let progress = Progress { in_lanes: 3, ..Progress::starting_at(Offset(50), 0) };
        let kept = |target| count_kept(&progress, Offset(20), 0, Offset(target), Offset(100));
        assert_eq!([kept(0), kept(20)], [(53, true); 2]);
        assert_eq!([kept(30), kept(50), kept(100)], [(50, false), (50, true), (0, true)]);
    }
}

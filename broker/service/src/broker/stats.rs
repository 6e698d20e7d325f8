//! The stats of one group, for each of its partitions.

mod blockers;

use std::collections::{BTreeSet, HashMap};

use rowmq_api::{Counts, GroupStats, Mode, Name, PartitionStats};
use rowmq_commit::Result;
use rowmq_engine::{Millis, Offset};
use rowmq_store::{CursorSnapshot, Feed, LaneFloors, Session};

use super::{Broker, Caller, Right};

/// Only this many blockers, the oldest, are reported, because each needs a read of its segment.
pub const MAX_BLOCKERS: usize = 32;

impl Broker {
    pub async fn stats(&self, caller: &Caller, group: &Name) -> Result<GroupStats> {
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::ObserveGroup(group))?;
        let shows_keys = caller.check(&snapshot.catalog, Right::Consume(group)).is_ok();
        let group = snapshot.group(group)?;
        let (mut partitions, mut unread, mut first_ready) = (Vec::new(), Vec::new(), Vec::new());
        for cursor_snapshot in session.list_cursor_snapshots(group.cursors().collect()).await? {
            if let Some(feed) = group.feed_of(cursor_snapshot.cursor) {
                if feed.mode != Mode::Parallel {
                    let found =
                        blockers::find(&mut session, group, cursor_snapshot, snapshot.now).await?;
                    unread.extend(found.map(|blocker| (partitions.len(), blocker)));
                }
                let (stats, offset) =
                    partition_stats(&mut session, feed, cursor_snapshot, snapshot.now).await?;
                first_ready
                    .extend(offset.map(|it| (partitions.len(), (cursor_snapshot.partition, it))));
                partitions.push(stats);
            }
        }
        let positions = Vec::from_iter(BTreeSet::from_iter(first_ready.iter().map(|it| it.1)));
        let times = session.list_append_or_publish_times(&positions).await?;
        let times: HashMap<_, _> = positions.into_iter().zip(times).collect();
        for (index, position) in first_ready {
            let age = times.get(&position).map_or(0, |time| snapshot.now.since(*time).millis());
            partitions[index].counts.oldest_ready_seconds = age as f64 / 1000.0;
        }
        unread.sort_by_key(|(_, blocker)| blocker.since);
        for (index, blocker) in unread.into_iter().take(MAX_BLOCKERS) {
            let mut blocker = blocker.read(&mut session).await?;
            if let Some(blocker) = blocker.as_mut().filter(|_| !shows_keys) {
                blocker.key = None;
            }
            partitions[index].blocked_by = blocker;
        }
        partitions.sort_by(|one, other| {
            (&one.topic, one.partition, &one.consumer).cmp(&(
                &other.topic,
                other.partition,
                &other.consumer,
            ))
        });
        let mut stats = GroupStats::new(partitions);
        stats.paused = group.is_paused();
        Ok(stats)
    }
}

/// Builds the stats of one cursor. Also returns the offset of its oldest ready message, whose age
/// is left to the caller. The counts come from the cursor's row, and only lanes need other reads.
async fn partition_stats(
    session: &mut Session,
    feed: &Feed,
    cursor_snapshot: CursorSnapshot,
    now: Millis,
) -> Result<(PartitionStats, Option<Offset>)> {
    let CursorSnapshot { cursor, head, tail, progress, .. } = cursor_snapshot;
    let mut retrying = progress.retrying;
    if retrying > 0 && progress.due_at <= now {
        // A retry whose backoff has ended counts as ready.
        retrying -= session.count_due_retries(cursor, now).await?.min(retrying);
    }
    let floors = match progress.in_lanes {
        0 => LaneFloors { all: Offset::NEVER, ready: Offset::NEVER },
        _ => session.get_lane_floors(cursor, now).await?,
    };
    let ready = progress.backlog(head) - progress.in_flight - retrying;
    let count = |number: i64| number.max(0).unsigned_abs();
    let counts =
        Counts::new(count(ready), count(progress.in_flight), count(retrying), count(progress.dead));
    let mut stats = PartitionStats::new(feed.topic.clone(), feed.index_of(cursor), counts);
    stats.counts.acked = count(progress.totals.acked);
    stats.counts.failed = count(progress.totals.failed);
    stats.counts.expired = count(progress.totals.expired);
    stats.consumer.clone_from(&feed.consumer);
    [stats.first_offset, stats.settled_offset, stats.next_offset, stats.end_offset] =
        [tail, progress.floor.min(floors.all), progress.next, head].map(|offset| count(offset.0));
    Ok((stats, (ready > 0).then_some(floors.ready.min(progress.next))))
}

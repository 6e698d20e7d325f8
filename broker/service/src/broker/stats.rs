mod blockers;

use rowmq_api::{Counts, GroupStats, Mode, Name, PartitionStats};
use rowmq_commit::Result;
use rowmq_engine::{Millis, NEVER};
use rowmq_store::{Feed, Session, Survey};

use super::{Broker, Caller, Right};

/// Naming a message takes a read of its segment, so only those that have blocked longest are named.
const NAMED_BLOCKERS: usize = 32;

impl Broker {
    pub async fn stats(&self, caller: &Caller, group: &Name) -> Result<GroupStats> {
        let (mut session, snapshot) = self.storage.read().await?;
        caller.check(&snapshot.catalog, Right::Consume(group))?;
        let group = snapshot.group(group)?;
        let (mut partitions, mut holdups) = (Vec::new(), Vec::new());
        for survey in session.survey(group.cursors().collect()).await? {
            if let Some(feed) = group.feed_of(survey.cursor) {
                if feed.mode != Mode::Parallel {
                    let found = blockers::find(&mut session, group, survey, snapshot.now).await?;
                    holdups.extend(found.map(|holdup| (partitions.len(), holdup)));
                }
                partitions.push(partition_stats(&mut session, feed, survey, snapshot.now).await?);
            }
        }
        holdups.sort_by_key(|(_, holdup)| holdup.since);
        for (index, holdup) in holdups.into_iter().take(NAMED_BLOCKERS) {
            partitions[index].blocked_by = holdup.name(&mut session).await?;
        }
        partitions.sort_by(|one, other| {
            (&one.topic, one.partition, &one.consumer).cmp(&(
                &other.topic,
                other.partition,
                &other.consumer,
            ))
        });
        Ok(GroupStats::new(partitions))
    }
}

/// The counts come from the cursor's row. Only ages and exceptions need a look elsewhere.
async fn partition_stats(
    session: &mut Session,
    feed: &Feed,
    survey: Survey,
    now: Millis,
) -> Result<PartitionStats> {
    let Survey { cursor, partition, head, tail, progress, .. } = survey;
    let mut retrying = progress.retrying;
    if retrying > 0 && progress.due_at <= now {
        // A retry whose wait is over needs a consumer like any other message.
        retrying -= session.due_retries(cursor, now).await?.min(retrying);
    }
    let (floor, first_ready) = match progress.aside {
        0 => (NEVER, NEVER),
        _ => session.lane_floors(cursor, now).await?,
    };
    let ready = progress.backlog(head) - progress.in_flight - retrying;
    let count = |number: i64| number.max(0).unsigned_abs();
    let mut counts =
        Counts::new(count(ready), count(progress.in_flight), count(retrying), count(progress.dead));
    if ready > 0
        && let Some(since) =
            session.logged_since(partition, first_ready.min(progress.next), now).await?
    {
        counts.oldest_ready_seconds = count(now - since) as f64 / 1000.0;
    }
    let mut stats = PartitionStats::new(feed.topic.clone(), feed.index_of(cursor), counts);
    stats.counts.acked = count(progress.totals.acked);
    stats.counts.failed = count(progress.totals.failed);
    stats.counts.expired = count(progress.totals.expired);
    stats.consumer.clone_from(&feed.consumer);
    stats.first_offset = count(tail);
    stats.settled_offset = count(progress.floor.min(floor));
    stats.next_offset = count(progress.next);
    stats.end_offset = count(head);
    Ok(stats)
}

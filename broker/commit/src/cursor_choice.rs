//! Chooses the cursors that a group's jobs lock. A receive locks only as many as it needs, so its
//! cost does not grow with the partitions of its topics or with the members of its group.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use rowmq_api::{Mode, Name};
use rowmq_engine::{Millis, PartitionAssignment};
use rowmq_store::{CursorId, CursorSnapshot, Feed, Group, PartitionId, Result};

use crate::{
    cursors::{CursorToLock, ReadSettings},
    group_jobs::GroupJobs,
    hints::Snapshots,
    job::{Job, Work},
};

/// Up to this many cursors are locked on suspicion, if that can save a round trip.
const FEW_CURSORS: usize = 4;

/// If the chosen cursors of a feed have enough messages, a batch looks at only this many others, to
/// learn of new work there.
const SAMPLED_CURSORS: usize = 8;

/// A feed whose cursors a batch must look at.
pub(crate) struct WatchedFeed<'a> {
    pub feed: &'a Feed,
    /// How many messages the receives ask of the feed.
    demand: i64,
    /// A job must find messages in flight without receipts.
    needs_leases: bool,
}

/// The feeds that `jobs` must look at, besides the cursors that they name.
pub(crate) fn watched_feeds<'a>(group: &'a Group, jobs: &[(usize, &Job)]) -> Vec<WatchedFeed<'a>> {
    let mut watched = BTreeMap::new();
    let mut watch = |feed: &'a Feed, demand: i64, needs_leases: bool| {
        let new = WatchedFeed { feed, demand: 0, needs_leases: false };
        let watched = watched.entry(feed.first_cursor).or_insert(new);
        watched.demand = watched.demand.saturating_add(demand);
        watched.needs_leases |= needs_leases;
    };
    let mut watches_all = false;
    for (_, job) in jobs {
        match &job.work {
            Work::Receive(receive) if !group.is_paused() => {
                watches_all |= group.spec.max_in_flight.is_some();
                for feed in group.feeds_of(receive.consumer.as_ref()).filter(|it| receive.wants(it))
                {
                    // A receive that has found nothing before must not miss a cursor again. In an
                    // assigned feed, `keep_assigned` counts the demand of each consumer.
                    let wants_all = job.has_waited() || feed.is_assigned();
                    watch(feed, if wants_all { i64::MAX } else { receive.max.into() }, false);
                }
            }
            Work::SettleById(request) => {
                let feeds = group.feeds_of(Some(&request.consumer));
                feeds.filter(|feed| request.covers(feed)).for_each(|feed| watch(feed, 0, true));
            }
            Work::Deregister(consumer) | Work::Retire(consumer) => {
                group.feeds_of(Some(consumer)).for_each(|feed| watch(feed, 0, true));
            }
            Work::ProcessTimers => watches_all = true,
            _ => {}
        }
    }
    if watches_all {
        group.feeds.iter().for_each(|feed| watch(feed, 0, false));
    }
    watched.into_values().collect()
}

/// What the choice of cursors depends on.
pub(crate) struct Outlook<'a> {
    pub snapshots: &'a Snapshots,
    /// The cursors whose snapshots are probably out of date.
    pub doubtful: &'a BTreeSet<CursorId>,
    /// How many messages the batch appends to each partition.
    pub incoming: &'a HashMap<PartitionId, i64>,
    pub now: Millis,
    pub order: CursorOrder,
}

/// An order of cursors that is drawn anew for each batch, so that no partition is starved. All
/// receives of a batch follow it, so that they write few cursors.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CursorOrder(u64);

impl CursorOrder {
    pub fn random() -> Self {
        Self(rand::random())
    }

    pub fn rank(self, cursor: CursorId) -> u64 {
        xxhash_rust::xxh3::xxh3_64_with_seed(&cursor.0.to_le_bytes(), self.0)
    }
}

/// The rows that the consuming side of a batch locks.
#[derive(Default)]
pub(crate) struct Choice {
    pub cursors: BTreeMap<CursorId, CursorToLock>,
    /// The partitions with delayed messages that are due for a receive.
    pub partitions: BTreeSet<PartitionId>,
    /// A job depends on more of the unlocked cursors than whether they have work.
    pub needs_snapshots: bool,
    /// The watched cursors that the batch need not look at.
    pub skipped: Vec<CursorId>,
    /// The cursors that were not chosen, because their messages wait for an earlier message.
    pub blocked: Vec<CursorSnapshot>,
}

impl GroupJobs<'_> {
    /// Adds what these jobs need locked to `choice`. Cursors that it has already are preferred.
    pub fn choose_cursors(&self, outlook: &Outlook, choice: &mut Choice) -> Result<()> {
        for (id, lease) in self.named_cursors() {
            if let Some(feed) = self.group.feed_of(id) {
                self.choose(choice, feed, id)?.leases.extend(lease);
            }
        }
        if self.limits_in_flight() {
            // Every receive of the group locks its first cursor, so that the other cursors can only
            // lose messages in flight until the commit.
            let is_few = self.group.cursors().nth(FEW_CURSORS).is_none();
            choice.needs_snapshots |= !is_few;
            let all = self.watched.iter().flat_map(|it| it.feed.cursors().map(|id| (it.feed, id)));
            for (feed, id) in all.take(if is_few { FEW_CURSORS } else { 1 }) {
                self.choose(choice, feed, id)?;
            }
        }
        self.watched.iter().try_for_each(|watched| self.choose_in_feed(watched, outlook, choice))
    }

    fn choose_in_feed(
        &self,
        &WatchedFeed { feed, mut demand, needs_leases }: &WatchedFeed,
        outlook: &Outlook,
        choice: &mut Choice,
    ) -> Result<()> {
        let (now, is_few) = (outlook.now, feed.partitions as usize <= FEW_CURSORS);
        choice.needs_snapshots |= needs_leases || demand == 0;
        let mut with_work = Vec::new();
        for snapshot in feed.cursors().filter_map(|id| outlook.snapshots.get(&id)) {
            let CursorSnapshot { cursor: id, progress, .. } = snapshot;
            let is_suspected = is_few && outlook.doubtful.contains(id);
            if progress.lease_expiry_at <= now
                || (needs_leases && progress.in_flight > 0)
                || is_suspected
            {
                self.choose(choice, feed, *id)?.demand = demand;
            }
            let incoming = outlook.incoming.get(&snapshot.partition).copied().unwrap_or_default();
            let snapshot = CursorSnapshot { head: snapshot.head + incoming, ..*snapshot };
            let is_chosen = choice.cursors.contains_key(id);
            if deliverable_at(feed.mode, &snapshot, now) <= now
                || (is_chosen && snapshot.has_work(now))
            {
                with_work.push(snapshot);
            } else if snapshot.has_work(now) {
                choice.blocked.push(snapshot);
            }
        }
        let is_locked = |id| choice.cursors.get(&id).is_some_and(|it| it.is_locked);
        with_work.sort_by_key(|it| (!is_locked(it.cursor), outlook.order.rank(it.cursor)));
        if let Some(assignment) = self.expected_assignment().filter(|_| feed.is_assigned()) {
            let first = with_work.first().copied();
            self.keep_assigned(feed, assignment, &mut with_work);
            // The assignment is read only together with a cursor, and it may have changed.
            if with_work.is_empty() && !feed.cursors().any(|id| choice.cursors.contains_key(&id)) {
                with_work.extend(first);
            }
        }
        let is_predictable = self.delivers_whole_log(feed);
        for CursorSnapshot { cursor, partition, head, delayed_due_at, progress, .. } in with_work {
            if demand <= 0 {
                break;
            }
            self.choose(choice, feed, cursor)?.demand = demand;
            choice.partitions.extend((delayed_due_at <= now).then_some(partition));
            demand -= if is_predictable {
                (progress.backlog(head) - progress.in_flight - progress.in_lanes).max(1)
            } else {
                1
            };
        }
        if is_predictable && demand <= 0 && !choice.needs_snapshots {
            let mut others =
                Vec::from_iter(feed.cursors().filter(|id| !choice.cursors.contains_key(id)));
            others.sort_by_cached_key(|id| outlook.order.rank(*id));
            choice.skipped.extend(others.into_iter().skip(SAMPLED_CURSORS));
        }
        Ok(())
    }

    /// Keeps the cursors of the receiving consumers, and at most one for each message that they want.
    fn keep_assigned(
        &self,
        feed: &Feed,
        assignment: &PartitionAssignment,
        cursors: &mut Vec<CursorSnapshot>,
    ) {
        let mut demands = HashMap::<&Name, u32>::new();
        for (_, job) in &self.jobs {
            if let Some(receive) = job.receive().filter(|it| it.wants(feed))
                && let Some(consumer) = &receive.consumer
            {
                let demand = demands.entry(consumer).or_default();
                *demand =
                    if job.has_waited() { u32::MAX } else { demand.saturating_add(receive.max) };
            }
        }
        cursors.retain(|it| {
            let demand = assignment.owner(it.cursor.0).and_then(|owner| demands.get_mut(owner));
            demand.filter(|demand| **demand > 0).map(|demand| *demand -= 1).is_some()
        });
    }

    /// Whether a receive gets every message that a cursor of `feed` has not passed.
    fn delivers_whole_log(&self, feed: &Feed) -> bool {
        let subscription = self.group.spec.subscription(&feed.topic);
        feed.mode == Mode::Parallel
            && subscription.is_some_and(|it| it.tags.is_empty() && it.filter.is_none())
            && self.catalog.topics.get(&feed.topic).is_some_and(|topic| topic.spec.ttl.is_none())
    }

    fn choose<'c>(
        &self,
        choice: &'c mut Choice,
        feed: &Feed,
        id: CursorId,
    ) -> Result<&'c mut CursorToLock> {
        use std::collections::btree_map::Entry;
        Ok(match choice.cursors.entry(id) {
            Entry::Occupied(chosen) => chosen.into_mut(),
            Entry::Vacant(free) => {
                let settings = ReadSettings::of(self.catalog, self.group, feed)?;
                free.insert(CursorToLock::new(feed.partition_of(id), settings))
            }
        })
    }
}

/// When a cursor next has a message to deliver, unless a delivery ends first.
pub(crate) fn deliverable_at(mode: Mode, snapshot: &CursorSnapshot, now: Millis) -> Millis {
    let CursorSnapshot { head, delayed_due_at, progress, .. } = *snapshot;
    match mode {
        // A `Serial` partition stops at a message that is in flight or waits for its retry.
        Mode::Serial if progress.in_flight > 0 => Millis::NEVER,
        Mode::Serial if progress.in_lanes > 0 && progress.dismissed == 0 => progress.due_at,
        _ if progress.next < head => now,
        _ => progress.due_at.min(delayed_due_at),
    }
}

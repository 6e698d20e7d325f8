//! The consuming side of a batch: which cursors to read and to lock, and when waiting receives must
//! wake.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use rowmq_api::{Invalid, Mode, Name, Problem, Span};
use rowmq_engine::Millis;
use rowmq_store::{CursorId, CursorSnapshot, Feed, Group, PartitionId, Result};

use crate::{
    batch_tx::{BatchTx, catalog_changed},
    cursors::LockedCursors,
    group_jobs::GroupJobs,
    heartbeats::renew_all,
    job::{Job, Next, Target, Work},
    publish::Publishing,
    receive::ReceiveBudget,
    storage::Snapshot,
};

/// How soon a receive tries again when there are messages that it may not take yet.
const RETRY_AFTER: Span = Span::from_millis(20);

/// The consuming side of a batch.
pub(crate) struct Consuming<'a> {
    groups: Vec<GroupJobs<'a>>,
    snapshots: BTreeMap<CursorId, CursorSnapshot>,
}

impl<'a> Consuming<'a> {
    /// Sorts the jobs by group, and refuses those that the catalog does not allow.
    pub fn plan(batch: &mut BatchTx, snapshot: &'a Snapshot, jobs: &'a [Job]) -> Self {
        let mut groups: Vec<GroupJobs> = Vec::new();
        for (index, job) in jobs.iter().enumerate() {
            let Target::Group(name) = &job.target else { continue };
            if batch.outcomes[index].is_refused() {
                continue;
            }
            let group =
                snapshot.group(name).and_then(|group| check_receive(group, job).map(|()| group));
            match (group, groups.last_mut()) {
                (Err(problem), _) => batch.outcomes[index].refuse(problem),
                (Ok(group), Some(group_jobs)) if group_jobs.group.id == group.id => {
                    group_jobs.jobs.push((index, job))
                }
                (Ok(group), _) => groups.push(GroupJobs {
                    catalog: &snapshot.catalog,
                    group,
                    jobs: vec![(index, job)],
                }),
            }
        }
        // Group states are locked in this order, which must be the same on every broker.
        groups.sort_by_key(|it| it.group.id);
        Self { groups, snapshots: BTreeMap::new() }
    }

    /// Reads the cursors without locking them, so that a receive that finds nothing blocks nobody.
    ///
    /// Skips the read when this batch will lock both rows anyway: the cursor, because a job names
    /// it, and its partition, because that is in `published_to`.
    pub async fn read_snapshots(
        &mut self,
        batch: &mut BatchTx<'_>,
        published_to: &BTreeSet<PartitionId>,
    ) -> Result<()> {
        let needs_snapshots = |(_, job): &(usize, &Job)| {
            !matches!(
                job.work,
                Work::Settle { .. }
                    | Work::Publish(_)
                    | Work::Replay { .. }
                    | Work::UpdateExpiries { .. }
            )
        };
        let mut ids = Vec::new();
        for group_jobs in self.groups.iter().filter(|it| it.jobs.iter().any(needs_snapshots)) {
            let named = group_jobs.named_cursors();
            for feed in &group_jobs.group.feeds {
                let will_be_locked = |id: &CursorId| {
                    named.binary_search(id).is_ok()
                        && published_to.contains(&feed.partition_of(*id))
                };
                ids.extend(feed.cursors().filter(|id| !will_be_locked(id)));
            }
        }
        let count = ids.len();
        let snapshots = batch.tx.list_cursor_snapshots(ids).await?;
        self.snapshots = snapshots.into_iter().map(|it| (it.cursor, it)).collect();
        if self.snapshots.len() == count { Ok(()) } else { Err(catalog_changed()) }
    }

    pub fn partitions_with_due_messages(&self, now: Millis) -> impl Iterator<Item = PartitionId> {
        self.snapshots.values().filter(move |it| it.delayed_due_at <= now).map(|it| it.partition)
    }

    /// Locks the cursors that have work, and runs each group's jobs.
    pub async fn apply(
        &self,
        batch: &mut BatchTx<'_>,
        publishing: &mut Publishing<'_>,
    ) -> Result<LockedCursors> {
        let mut wanted = BTreeMap::new();
        for group_jobs in &self.groups {
            group_jobs.choose_cursors(batch, &self.snapshots, &mut wanted)?;
        }
        let mut cursors = LockedCursors::lock(batch, wanted).await?;
        publishing.load_ack_idempotency_records(batch).await?;
        // An idle group has only waiting receives and no locked cursor. The heartbeats of all idle
        // groups share one read and one write.
        let with_locked_cursors: HashSet<_> =
            cursors.by_id.values().map(|locked| locked.group_id).collect();
        let (idle, busy): (Vec<_>, Vec<_>) = (self.groups.iter()).partition(|group_jobs| {
            !with_locked_cursors.contains(&group_jobs.group.id) && group_jobs.only_receives()
        });
        let mut budget = ReceiveBudget::default();
        let heartbeats =
            idle.iter().map(|group_jobs| (group_jobs.group.id, group_jobs.heartbeats())).collect();
        for (group_jobs, renewal_times) in idle.into_iter().zip(renew_all(batch, heartbeats).await?)
        {
            group_jobs.serve(batch, &mut [], &renewal_times, &mut budget).await?;
        }
        for group_jobs in busy {
            group_jobs.ack_and_publish(batch, &mut cursors, publishing).await?;
            group_jobs.run(batch, &mut cursors, &mut budget).await?;
        }
        Ok(cursors)
    }

    /// Sets the wake time of each waiting receive to when a message may next be due. Call this
    /// after the cursors are saved, which updates their times.
    pub fn set_wake_times(&self, batch: &mut BatchTx, cursors: &LockedCursors) {
        for group_jobs in self.groups.iter().filter(|group_jobs| !group_jobs.group.spec.paused) {
            let is_waiting = |index: usize| matches!(batch.outcomes[index].next, Next::Wait { .. });
            let waiting: Vec<_> =
                group_jobs.jobs.iter().filter(|(index, _)| is_waiting(*index)).collect();
            let receives = || waiting.iter().filter_map(|(_, job)| job.receive());
            let feeds =
                group_jobs.group.feeds.iter().filter(|feed| receives().any(|it| it.wants(feed)));
            let due_at =
                feeds.map(|feed| self.due_at(batch, cursors, feed)).min().unwrap_or(Millis::NEVER);
            let due_at = if due_at > batch.now { due_at } else { batch.now + RETRY_AFTER };
            for (index, _) in waiting {
                if let Next::Wait { wake_at } = &mut batch.outcomes[*index].next {
                    *wake_at = due_at.min(*wake_at);
                }
            }
        }
    }

    /// When `feed` may next have a message to deliver, as far as this batch knows.
    fn due_at(&self, batch: &BatchTx, cursors: &LockedCursors, feed: &Feed) -> Millis {
        let of_cursor = |id| {
            let snapshot = self.snapshots.get(&id);
            let locked = cursors.by_id.get(&id).map(|locked| locked.cursor.progress());
            let progress = locked.or(snapshot.map(|snapshot| &snapshot.progress))?;
            let log = batch.logs.partition(feed.partition_of(id)).map(|it| (it.head, it.due_at));
            let (head, delayed) = log.or(snapshot.map(|it| (it.head, it.delayed_due_at)))?;
            let next_time = delayed.min(progress.due_at).min(progress.lease_expiry_at);
            Some(if progress.next < head { batch.now } else { next_time })
        };
        feed.cursors().filter_map(of_cursor).min().unwrap_or(Millis::NEVER)
    }
}

fn check_receive(group: &Group, job: &Job) -> Result<(), Problem> {
    let Some(receive) = job.receive() else { return Ok(()) };
    check_subscribed(group, &receive.topics)?;
    let spec = &group.spec;
    let mut subscriptions =
        spec.subscriptions.iter().filter(|it| receive.includes_topic(&it.topic));
    if receive.consumer.is_none()
        && subscriptions.any(|it| spec.mode_of(it) == Mode::Serial || spec.broadcasts(it))
    {
        let reason =
            "is missing; Serial and broadcast subscriptions deliver only to named consumers";
        return Err(Invalid::new("consumer", reason).into());
    }
    Ok(())
}

pub fn check_subscribed(group: &Group, topics: &[Name]) -> Result<(), Invalid> {
    let unknown =
        topics.iter().enumerate().find(|(_, topic)| group.spec.subscription(topic).is_none());
    unknown.map_or(Ok(()), |(index, topic)| {
        let reason = format!(
            "group {} does not subscribe to {topic}; add it to the group first",
            group.name
        );
        Err(Invalid::new(format!("topics[{index}]"), reason))
    })
}

//! The consuming side of a batch: the jobs of all groups, and when waiting receives must wake.

use std::collections::HashSet;

use rowmq_api::{Invalid, Mode, Name, Problem, Span, limits};
use rowmq_engine::{Millis, Verdict};
use rowmq_store::{CursorId, CursorSnapshot, Feed, Group, PartitionId, Result};

use crate::{
    batch_tx::BatchTx,
    cursor_choice::{Choice, Outlook, deliverable_at},
    cursors::{CursorToLock, LockedCursors},
    group_jobs::GroupJobs,
    group_state::StateToLock,
    heartbeats::{ConsumerKey, renew_all},
    hints::Snapshots,
    job::{Job, Next, ReceiveRequest, Target, Work},
    publish::Publishing,
    receive::ReceiveBudget,
    storage::Snapshot,
};

/// How soon a receive tries again when there are messages that it could not take, for a reason that
/// has no known end.
const RETRY_AFTER: Span = Span::from_millis(20);

/// The consuming side of a batch.
pub(crate) struct Consuming<'a> {
    groups: Vec<GroupJobs<'a>>,
    snapshots: Snapshots,
}

/// When a feed's waiting receives need another batch.
struct Wake {
    at: Millis,
    /// A cursor that the batch has not locked has a message, or may have one.
    has_unsearched: bool,
    /// The same for the cursors that are assigned to these consumers.
    unsearched_owners: HashSet<Name>,
}

impl Wake {
    fn has_unsearched_for(&self, receive: &ReceiveRequest) -> bool {
        self.has_unsearched
            || receive.consumer.as_ref().is_some_and(|name| self.unsearched_owners.contains(name))
    }
}

impl<'a> Consuming<'a> {
    /// Sorts the jobs by group, and refuses those that the catalog does not allow.
    pub fn plan(batch: &mut BatchTx, snapshot: &'a Snapshot, jobs: &'a [Job]) -> Self {
        let mut accepted = Vec::new();
        for (index, job) in jobs.iter().enumerate() {
            let Target::Group(name) = &job.target else { continue };
            if batch.outcomes[index].is_refused() {
                continue;
            }
            match snapshot.group(name).and_then(|group| check_receive(group, job).map(|()| group)) {
                Ok(group) => accepted.push((group, (index, job))),
                Err(problem) => batch.outcomes[index].refuse(problem),
            }
        }
        // Group states are locked in this order, which must be the same on every broker.
        accepted.sort_by_key(|(group, _)| group.id);
        let groups = accepted.chunk_by(|one, next| one.0.id == next.0.id).map(|of_group| {
            let (group, jobs) = (of_group[0].0, of_group.iter().map(|it| it.1).collect());
            GroupJobs::new(&snapshot.catalog, group, jobs, batch.caches.group_state(group.id))
        });
        Self { groups: groups.collect(), snapshots: Snapshots::new() }
    }

    /// The cursors that may have work for the jobs. They are read without a lock, so that a receive
    /// that finds nothing blocks nobody.
    pub fn watched_cursors(&self) -> impl Iterator<Item = (CursorId, PartitionId)> {
        let feeds = self.groups.iter().flat_map(|it| &it.watched).map(|it| it.feed);
        feeds.flat_map(|feed| feed.cursors().map(|id| (id, feed.partition_of(id))))
    }

    /// The consumers that the jobs name, ascending.
    pub fn consumers(&self) -> Vec<ConsumerKey> {
        let mut keys = Vec::new();
        self.groups.iter().for_each(|it| keys.extend(it.heartbeats().keys(it.group.id)));
        keys
    }

    /// The shortest time for which a job may lease a message.
    pub fn shortest_lease(&self) -> Span {
        let leases = self.groups.iter().flat_map(|GroupJobs { group, jobs, .. }| {
            let timeouts =
                group.spec.subscriptions.iter().filter_map(|it| group.timeout(&it.topic));
            timeouts.chain(jobs.iter().filter_map(|(_, job)| match &job.work {
                Work::Receive(receive) => receive.lease.or(Some(group.spec.lease)),
                Work::Settle { verdict: Verdict::Extend { lease }, .. } => Some(*lease),
                _ => None,
            }))
        });
        leases.min().unwrap_or(limits::LEASE)
    }

    pub fn choose(&self, outlook: &Outlook, choice: &mut Choice) -> Result<()> {
        self.groups.iter().try_for_each(|group_jobs| group_jobs.choose_cursors(outlook, choice))
    }

    /// The group states that the jobs need beside the cursors of `choice`, ascending by group.
    pub fn states_to_lock(&self, choice: &Choice, now: Millis) -> Vec<StateToLock> {
        let with_cursors: HashSet<_> = choice.cursors.values().map(CursorToLock::group).collect();
        let state = |it: &GroupJobs| it.state_to_lock(with_cursors.contains(&it.group.id), now);
        self.groups.iter().filter_map(state).collect()
    }

    /// Runs each group's jobs.
    pub async fn apply(
        &mut self,
        batch: &mut BatchTx<'_>,
        cursors: &mut LockedCursors,
        publishing: &mut Publishing<'_>,
        snapshots: Snapshots,
    ) -> Result<()> {
        for locked in cursors.by_id.values_mut() {
            locked.cursor.set_max_listed_leases(batch.catalog.max_listed_leases());
            let locked_head = batch.logs.partition(locked.partition).map(|log| log.head);
            let read_head = snapshots.get(&locked.id).map(|snapshot| snapshot.head);
            locked.head = locked_head.or(read_head).unwrap_or(locked.head);
        }
        for group_jobs in self.groups.iter_mut().filter(|it| it.limits_in_flight()) {
            let unlocked = group_jobs.group.cursors().filter(|id| !cursors.by_id.contains_key(id));
            group_jobs.in_flight_elsewhere =
                unlocked.filter_map(|id| snapshots.get(&id)).map(|it| it.progress.in_flight).sum();
        }
        self.snapshots = snapshots;
        // An idle group has only waiting receives and no locked cursor. The heartbeats of all idle
        // groups share one write.
        let with_locked_cursors: HashSet<_> =
            cursors.by_id.values().map(|locked| locked.group_id).collect();
        let is_idle =
            |it: &GroupJobs| !with_locked_cursors.contains(&it.group.id) && it.only_receives();
        let idle = Vec::from_iter(self.groups.iter().filter(|it| is_idle(it)));
        let mut budget = ReceiveBudget::default();
        let heartbeats =
            idle.iter().map(|group_jobs| (group_jobs.group.id, group_jobs.heartbeats())).collect();
        let renewal_times = renew_all(batch, heartbeats).await?;
        for (group_jobs, renewal_times) in idle.into_iter().zip(renewal_times) {
            group_jobs.serve(batch, &mut [], &renewal_times, &mut budget).await?;
        }
        for group_jobs in &mut self.groups {
            if is_idle(group_jobs) {
                continue;
            }
            group_jobs.ack_and_publish(batch, cursors, publishing).await?;
            group_jobs.limits = group_jobs.run(batch, cursors, &mut budget).await?;
        }
        Ok(())
    }

    /// Sets the wake time of each waiting receive to when it may next get a message. Call this
    /// after the cursors are saved, which updates their times.
    pub fn set_wake_times(&self, batch: &mut BatchTx, cursors: &LockedCursors) {
        for group_jobs in &self.groups {
            let is_waiting = |index: usize| matches!(batch.outcomes[index].next, Next::Wait { .. });
            let waiting = group_jobs.jobs.iter().filter(|(index, _)| is_waiting(*index));
            let waiting =
                Vec::from_iter(waiting.filter_map(|(index, job)| Some((*index, job.receive()?))));
            if waiting.is_empty() {
                continue;
            }
            let feeds = group_jobs.watched.iter().map(|it| it.feed);
            let wakes =
                Vec::from_iter(feeds.map(|it| (it, self.wake(batch, cursors, group_jobs, it))));
            // The end of any delivery makes room under `maxInFlight`.
            let is_full = group_jobs.limits.blocked_until == Millis::NEVER;
            for (index, receive) in waiting {
                let next = &mut batch.outcomes[index].next;
                for (_, wake) in wakes.iter().filter(|(feed, _)| is_full || receive.wants(feed)) {
                    match next {
                        Next::Wait { .. } if wake.has_unsearched_for(receive) => {
                            *next = Next::ContinueSearch
                        }
                        Next::Wait { wake_at } => *wake_at = wake.at.min(*wake_at),
                        _ => {}
                    }
                }
            }
        }
    }

    fn wake(
        &self,
        batch: &BatchTx,
        cursors: &LockedCursors,
        group_jobs: &GroupJobs,
        feed: &Feed,
    ) -> Wake {
        let (now, limits) = (batch.now, group_jobs.limits);
        let state = batch.group_states.get(&group_jobs.group.id).filter(|_| feed.is_assigned());
        let assignment = state.map(|it| &it.state().assignment);
        let mut wake =
            Wake { at: Millis::NEVER, has_unsearched: false, unsearched_owners: HashSet::new() };
        for id in feed.cursors() {
            let Some(mut snapshot) = self.snapshots.get(&id).copied() else {
                wake.has_unsearched |= limits.blocked_until <= now;
                wake.at = wake.at.min(limits.blocked_until);
                continue;
            };
            let CursorSnapshot { cursor, partition, .. } = snapshot;
            let locked = cursors.by_id.get(&cursor);
            snapshot.progress = locked.map_or(snapshot.progress, |it| *it.cursor.progress());
            if let Some(log) = batch.logs.partition(partition) {
                (snapshot.head, snapshot.delayed_due_at) = (log.head, log.due_at);
            }
            // The acks that publish append after the receives have run.
            let has_newer = locked.is_some_and(|it| it.head < snapshot.head);
            let mut at = deliverable_at(feed.mode, &snapshot, now).max(limits.blocked_until);
            match locked {
                _ if at > now => {}
                Some(_) if snapshot.delayed_due_at <= now => {}
                Some(_) if feed.is_assigned() && !has_newer => {
                    at = limits.assigned_until.min(snapshot.progress.due_at);
                }
                None if let Some(assignment) = assignment => {
                    wake.unsearched_owners.extend(assignment.owner(cursor.0).cloned());
                    at = limits.assigned_until.min(snapshot.progress.due_at);
                }
                _ => wake.has_unsearched |= locked.is_none() || has_newer,
            }
            wake.at = wake.at.min(at).min(snapshot.progress.lease_expiry_at);
        }
        Wake { at: if wake.at > now { wake.at } else { now + RETRY_AFTER }, ..wake }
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

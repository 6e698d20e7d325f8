//! One group's jobs in a batch. Acks, nacks and lease expiries run first, so that the receives can
//! take the messages and keys that those set free.

use std::sync::Arc;

use rowmq_api::{MessageId, Name};
use rowmq_engine::{LeaseId, Millis, Offset, PartitionAssignment, Verdict};
use rowmq_store::{Catalog, CursorId, Group, Result};

use crate::{
    batch_tx::BatchTx,
    cursor_choice::{WatchedFeed, watched_feeds},
    cursors::{FeedCursor, LockedCursor, LockedCursors},
    group_state::{CachedGroupState, LockedGroupState, StateToLock, has_assignment, has_state},
    heartbeats::{Heartbeats, RenewalTimes},
    job::{DecodedReceipt, Job, Next, Outcome, ReceiveRequest, Work},
    publication::PublishKind,
    publish::{Publishing, stale_receipt},
    receive::{Limits, ReceiveBudget, Received, Receiving},
    sequential, settle_by_id,
};

/// The most dead letters that one job replays.
const MAX_REPLAYS_PER_JOB: usize = 1000;

pub(crate) struct GroupJobs<'a> {
    pub catalog: &'a Catalog,
    pub group: &'a Arc<Group>,
    /// Each job with its index in the batch.
    pub jobs: Vec<(usize, &'a Job)>,
    pub watched: Vec<WatchedFeed<'a>>,
    /// The messages in flight in the watched cursors that the batch has not locked.
    pub in_flight_elsewhere: i64,
    /// What kept messages from the receives, once they have been served.
    pub limits: Limits,
    cached_state: Option<Arc<CachedGroupState>>,
}

/// The receipts and the verdict of a job that settles deliveries and publishes nothing.
fn settlement(job: &Job) -> Option<(&[DecodedReceipt], &Verdict)> {
    match &job.work {
        Work::Settle { receipts, verdict, .. } => Some((receipts, verdict)),
        Work::Receive(receive) if !job.has_waited() => Some((&receive.acks, &Verdict::ACK)),
        _ => None,
    }
}

/// The receipts and the verdict of an ack that publishes.
fn publishing_ack(job: &Job) -> Option<(&[DecodedReceipt], &Verdict)> {
    let Work::Publish(publication) = &job.work else { return None };
    let PublishKind::Ack { receipts, verdict } = &publication.kind else { return None };
    Some((receipts, verdict))
}

impl<'a> GroupJobs<'a> {
    pub fn new(
        catalog: &'a Catalog,
        group: &'a Arc<Group>,
        jobs: Vec<(usize, &'a Job)>,
        cached_state: Option<Arc<CachedGroupState>>,
    ) -> Self {
        let (watched, limits) = (watched_feeds(group, &jobs), Limits::default());
        Self { catalog, group, jobs, watched, in_flight_elsewhere: 0, limits, cached_state }
    }

    /// Whether the receives must keep to the group's `maxInFlight`.
    pub fn limits_in_flight(&self) -> bool {
        let group = &self.group;
        group.spec.max_in_flight.is_some() && !group.is_paused() && self.receives().next().is_some()
    }

    fn receives(&self) -> impl Iterator<Item = &ReceiveRequest> {
        self.jobs.iter().filter_map(|(_, job)| job.receive())
    }

    fn receiving_consumers(&self) -> impl Iterator<Item = &Name> {
        self.receives().filter_map(|receive| receive.consumer.as_ref())
    }

    fn has_departures(&self) -> bool {
        self.jobs.iter().any(|(_, job)| matches!(job.work, Work::Deregister(_) | Work::Retire(_)))
    }

    /// The assignment that the receives will probably find.
    pub fn expected_assignment(&self) -> Option<&PartitionAssignment> {
        let cached = self.cached_state.as_ref().filter(|_| !self.has_departures())?;
        cached.assignment_for(self.group, self.receiving_consumers())
    }

    /// The group's state, if the jobs need it. A consumer that comes or goes causes a rebalance even
    /// if there are no messages, so that other brokers learn of it from the stored assignment.
    pub fn state_to_lock(&self, has_cursors: bool, now: Millis) -> Option<StateToLock> {
        let (is_assigned, has_receives) =
            (has_assignment(self.group), self.receives().next().is_some());
        let changes_consumers = is_assigned
            && (self.has_departures() || (has_receives && self.expected_assignment().is_none()));
        let is_due = || self.cached_state.as_ref().is_none_or(|it| it.is_due_for_rebalance(now));
        let is_needed = changes_consumers || (has_cursors && has_receives && has_state(self.group));
        is_needed.then(|| StateToLock {
            group: self.group.id,
            cached: self.cached_state.clone(),
            expects_rebalance: changes_consumers || (is_assigned && is_due()),
        })
    }

    /// Whether all jobs are receives that settle nothing.
    pub fn only_receives(&self) -> bool {
        self.jobs.iter().all(|(_, job)| job.receive().is_some()) && self.named_cursors().is_empty()
    }

    /// The consumers that the jobs name.
    pub fn heartbeats(&self) -> Heartbeats {
        let mut heartbeats = Heartbeats::default();
        for (_, job) in &self.jobs {
            match &job.work {
                Work::Receive(receive) => heartbeats
                    .add(receive.consumer.as_ref(), (!job.has_waited()).then_some(&receive.topics)),
                Work::SettleById(request) => heartbeats.add(Some(&request.consumer), None),
                _ => {}
            }
        }
        heartbeats
    }

    /// The cursors that the jobs name, directly or in receipts, with the leases of those receipts.
    pub fn named_cursors(&self) -> Vec<(CursorId, Option<LeaseId>)> {
        let mut named = Vec::new();
        for (_, job) in &self.jobs {
            if let Some((receipts, _)) = settlement(job).or(publishing_ack(job)) {
                let lease = |it: &DecodedReceipt| (it.cursor, Some(it.delivery_id.lease_id()));
                named.extend(
                    receipts.chunk_by(|a, b| lease(a) == lease(b)).map(|run| lease(&run[0])),
                );
            }
            if let Work::Replay { cursor, .. } | Work::UpdateExpiries { cursor, .. } = job.work {
                named.push((cursor, None));
            }
        }
        named
    }

    /// Applies the acks that publish. Such an ack publishes only if it settles every one of its
    /// deliveries itself. A delivery that was acked earlier may have published at that time.
    pub async fn ack_and_publish(
        &self,
        batch: &mut BatchTx<'_>,
        all: &mut LockedCursors,
        publishing: &mut Publishing<'_>,
    ) -> Result<()> {
        let acked = |cursors: &[FeedCursor]| -> i64 {
            cursors.iter().map(|it| it.locked.cursor.progress().totals.acked).sum()
        };
        for &(index, job) in &self.jobs {
            let Some((receipts, verdict)) = publishing_ack(job) else { continue };
            let Some(admitted) = publishing.admit(batch, index) else { continue };
            let mut cursors = self.group_cursors(all);
            let before = acked(&cursors);
            self.settle(batch, &mut cursors, receipts, verdict, &mut Heartbeats::default()).await?;
            match acked(&cursors) - before {
                0 => batch.outcomes[index].refuse(stale_receipt()),
                count if count == receipts.len() as i64 => publishing.accept(batch, admitted),
                _ => return Err(batch.abort_and_exclude(index)),
            }
        }
        Ok(())
    }

    /// Runs all jobs except the acks that publish.
    pub async fn run(
        &self,
        batch: &mut BatchTx<'_>,
        all: &mut LockedCursors,
        budget: &mut ReceiveBudget,
    ) -> Result<Limits> {
        let mut cursors = self.group_cursors(all);
        let mut heartbeats = self.heartbeats();
        for &(index, job) in &self.jobs {
            if let Some((receipts, verdict)) = settlement(job) {
                batch.outcomes[index].result.stale =
                    self.settle(batch, &mut cursors, receipts, verdict, &mut heartbeats).await?;
            }
            match &job.work {
                Work::Deregister(consumer) => {
                    self.deregister(batch, &mut cursors, consumer).await?
                }
                Work::SettleById(request) => {
                    settle_by_id::apply(batch, self.group, &mut cursors, request).await?
                }
                Work::Retire(consumer) => {
                    sequential::retire(batch, self.group, &mut cursors, consumer).await?
                }
                Work::Replay { cursor, after, ids } => {
                    if let Some(FeedCursor { locked, .. }) = find(&mut cursors, *cursor) {
                        batch.outcomes[index].result.replayed =
                            replay(batch, locked, *after, ids.as_deref()).await?;
                    }
                }
                Work::UpdateExpiries { cursor, after } => {
                    if let Some(FeedCursor { locked, .. }) = find(&mut cursors, *cursor) {
                        batch.outcomes[index].result.last_lane =
                            locked.update_retry_expiries(batch, *after).await?;
                    }
                }
                _ => {}
            }
        }
        // Renew before expiring leases, because a heartbeat keeps the leases of a sequential
        // consumer.
        let renewal_times = heartbeats.renew(batch, self.group.id).await?;
        let now = batch.now;
        for FeedCursor { feed, locked } in &mut cursors {
            if locked.cursor.progress().lease_expiry_at <= now {
                sequential::renew_or_release(batch, self.group, feed, locked).await?;
                locked
                    .run(batch, |cursor| cursor.expire_leases(self.group.retry(&feed.topic), now))
                    .await?;
            }
        }
        self.serve(batch, &mut cursors, &renewal_times, budget).await
    }

    /// Gives each receive its messages, or decides whether it waits or continues to search.
    pub async fn serve(
        &self,
        batch: &mut BatchTx<'_>,
        cursors: &mut [FeedCursor<'_>],
        renewal_times: &RenewalTimes,
        budget: &mut ReceiveBudget,
    ) -> Result<Limits> {
        let catalog = self.catalog;
        let group = self.group;
        let mut locked = batch.group_states.remove(&group.id);
        if let Some(locked) = &mut locked {
            if self.has_departures() {
                locked.require_rebalance();
            }
            // A consumer that has left must count as new when it comes back.
            let is_registered = |name: &&Name| renewal_times.contains_key(*name);
            let consumers = Vec::from_iter(self.receiving_consumers().filter(is_registered));
            locked.update_assignment(batch.tx, group, batch.now, &consumers).await?;
            locked.state_mut().bucket.rewind_to(batch.now);
        }
        let mut unused = LockedGroupState::unused(group.id);
        let (locked_state, in_flight_elsewhere) =
            (locked.as_mut().unwrap_or(&mut unused), self.in_flight_elsewhere);
        let mut receiving = Receiving { catalog, group, locked_state, in_flight_elsewhere, budget };
        for &(index, job) in &self.jobs {
            let Some(receive) = job.receive() else { continue };
            let renew_at =
                receive.consumer.as_ref().and_then(|name| renewal_times.get(name)).copied();
            if job.is_abandoned() || (receive.consumer.is_some() && renew_at.is_none()) {
                continue;
            }
            if group.broadcasts_any(|topic| receive.includes_topic(topic))
                && receive.consumer.as_ref().is_some_and(|name| !group.members.contains(name))
            {
                batch.outcomes[index].result.must_join = true;
                continue;
            }
            let Received { messages, unfinished } = receiving.fill(batch, cursors, receive).await?;
            let Outcome { result, next } = &mut batch.outcomes[index];
            match (messages.is_empty(), unfinished) {
                (false, _) => {
                    result.messages = messages;
                    result.lease = receive.lease.or(Some(group.spec.lease));
                }
                (true, true) => *next = Next::ContinueSearch,
                (true, false) => *next = Next::Wait { wake_at: renew_at.unwrap_or(Millis::NEVER) },
            }
        }
        let limits = receiving.limits(cursors, batch.now);
        if let Some(locked) = locked {
            locked.save(batch.tx).await?;
            batch.group_states.insert(group.id, locked);
        }
        Ok(limits)
    }

    /// This group's locked cursors, by id.
    fn group_cursors<'c>(&'c self, all: &'c mut LockedCursors) -> Vec<FeedCursor<'c>> {
        let of_group = all.by_id.values_mut().filter(|locked| locked.group_id == self.group.id);
        of_group
            .filter_map(|locked| Some(FeedCursor { feed: self.group.feed_of(locked.id)?, locked }))
            .collect()
    }

    /// Applies a verdict, and returns the receipts that are stale.
    async fn settle(
        &self,
        batch: &mut BatchTx<'_>,
        cursors: &mut [FeedCursor<'_>],
        receipts: &[DecodedReceipt],
        verdict: &Verdict,
        heartbeats: &mut Heartbeats,
    ) -> Result<Vec<DecodedReceipt>> {
        let now = batch.now;
        let mut stale = Vec::new();
        let mut receipts = receipts.to_vec();
        receipts.sort_by_key(|receipt| receipt.cursor);
        let runs: Vec<_> = receipts.chunk_by(|one, next| one.cursor == next.cursor).collect();
        for run in runs {
            let Some(FeedCursor { feed, locked }) = find(cursors, run[0].cursor) else {
                stale.extend(run);
                continue;
            };
            let delivery_ids: Vec<_> = run.iter().map(|receipt| receipt.delivery_id).collect();
            let stale_ids = locked
                .run(batch, |cursor| {
                    cursor.settle(&delivery_ids, verdict, self.group.retry(&feed.topic), now)
                })
                .await?;
            stale.extend(
                stale_ids
                    .into_iter()
                    .map(|delivery_id| DecodedReceipt { cursor: locked.id, delivery_id }),
            );
            if matches!(verdict, Verdict::Extend { .. }) {
                delivery_ids.iter().for_each(|delivery_id| {
                    heartbeats.add(locked.cursor.consumer_of(*delivery_id), Some(&[]))
                });
            }
        }
        Ok(stale)
    }

    /// Releases the messages that `consumer` holds, and deletes its registration.
    async fn deregister(
        &self,
        batch: &mut BatchTx<'_>,
        cursors: &mut [FeedCursor<'_>],
        consumer: &Name,
    ) -> Result<()> {
        let now = batch.now;
        for FeedCursor { feed, locked } in cursors {
            let held = locked.run(batch, |cursor| cursor.held_by(consumer)).await?;
            locked
                .run(batch, |cursor| {
                    cursor.settle(&held, &Verdict::Release, self.group.retry(&feed.topic), now)
                })
                .await?;
        }
        batch.registrations.set((self.group.id, consumer.clone()), None);
        batch.tx.delete_consumer(self.group.id, consumer).await
    }
}

fn find<'a, 'c>(cursors: &'a mut [FeedCursor<'c>], id: CursorId) -> Option<&'a mut FeedCursor<'c>> {
    let index = cursors.binary_search_by_key(&id, |it| it.locked.id).ok()?;
    cursors.get_mut(index)
}

/// Replays a bounded number of dead letters, and returns their offsets.
async fn replay(
    batch: &mut BatchTx<'_>,
    locked: &mut LockedCursor,
    after: Offset,
    ids: Option<&[MessageId]>,
) -> Result<Vec<Offset>> {
    let dead = batch.tx.list_dead_letters(locked.id, after, ids, MAX_REPLAYS_PER_JOB).await?;
    let entries = dead.iter().map(|dead| Ok((dead.offset, dead.message.entry(None)?)));
    let entries = entries.collect::<Result<Vec<_>>>()?;
    let now = batch.now;
    locked.run(batch, |cursor| cursor.replay(&entries, now)).await?;
    batch.tx.move_dead_letters_to_replays(locked.id, &dead).await?;
    Ok(dead.iter().map(|dead| dead.offset).collect())
}

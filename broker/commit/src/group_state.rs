//! The state that all cursors of a group share: the partition assignment, and the token bucket of
//! the rate limit. Only a group that uses either has such a row.
//!
//! A rebalance reads all live consumers, so most batches follow the stored assignment instead. That
//! is safe, because the order of a partition does not depend on who has it.

use std::{collections::HashSet, sync::Arc};

use rowmq_api::{Name, Span, limits};
use rowmq_engine::{Millis, PartitionAssignment};
use rowmq_store::{ConsumerRow, Feed, Group, GroupId, GroupState, Pending, Result, Session};

use crate::{caches::Caches, hints::Doubt};

/// How soon to look again at a consumer that is live beyond its `ttl`, as after an outage.
const RECHECK_AFTER: Span = Span::from_millis(250);
/// The longest time between two rebalances of a busy group. Brokers of release 0.1.0 do not
/// rebalance when a consumer deregisters, and only this limit reveals such a change.
const REBALANCE_EVERY: Span = Span::from_secs(5);

pub(crate) fn has_assignment(group: &Group) -> bool {
    group.feeds_of(None).any(Feed::is_assigned)
}

pub(crate) fn has_state(group: &Group) -> bool {
    group.spec.rate_limit.is_some() || has_assignment(group)
}

/// What an assignment was made from.
#[derive(Debug)]
struct Rebalance {
    group_revision: i64,
    consumers: HashSet<Name>,
    made_at: Millis,
    /// No consumer expires before this.
    valid_until: Millis,
}

/// A group's state as this broker's last batch left it.
#[derive(Debug, Default)]
pub(crate) struct CachedGroupState {
    state: GroupState,
    rebalance: Option<Arc<Rebalance>>,
    doubt: Doubt,
}

impl CachedGroupState {
    /// The assignment, if it was made for `group` as it is now and with all of `consumers` in view.
    pub fn assignment_for<'n>(
        &self,
        group: &Group,
        mut consumers: impl Iterator<Item = &'n Name>,
    ) -> Option<&PartitionAssignment> {
        let rebalance = self.rebalance.as_ref().filter(|it| it.group_revision == group.revision)?;
        consumers.all(|name| rebalance.consumers.contains(name)).then_some(&self.state.assignment)
    }

    pub fn is_due_for_rebalance(&self, now: Millis) -> bool {
        // An estimate of the time may be a little earlier than the last reading.
        let is_valid = |it: &Rebalance| (it.made_at - RECHECK_AFTER..it.valid_until).contains(&now);
        !self.rebalance.as_deref().is_some_and(is_valid)
    }

    /// An upper bound, from the longest name.
    pub fn heap_bytes(&self) -> usize {
        let consumers = self.rebalance.as_ref().map_or(0, |it| it.consumers.len());
        size_of::<Self>() + 320 * (consumers + self.state.assignment.partition_count())
    }
}

/// A group state that a batch plans to lock.
pub(crate) struct StateToLock {
    pub group: GroupId,
    pub cached: Option<Arc<CachedGroupState>>,
    pub expects_rebalance: bool,
}

/// The reads of a [`StateToLock`] that have been queued.
pub(crate) struct PendingState<'a> {
    wanted: &'a StateToLock,
    state: Pending<GroupState>,
    live: Option<Pending<Option<ConsumerRow>>>,
}

impl StateToLock {
    /// Queues the lock, and the read of the live consumers if they will probably be needed.
    pub fn queue(&self, tx: &mut Session) -> PendingState<'_> {
        let state = tx.queue_lock_group_state(self.group);
        let live = self.expects_rebalance.then(|| tx.queue_consumers(self.group, limits::PAGE));
        PendingState { wanted: self, state, live }
    }

    /// The cached state, if a guard will probably confirm it.
    pub fn assume(&self) -> Option<LockedGroupState> {
        let cached = self.cached.as_ref().filter(|it| it.doubt == Doubt::NONE)?;
        let locked = || LockedGroupState::new(self.group, cached.state.clone(), Some(cached));
        (!self.expects_rebalance).then(locked)
    }
}

impl PendingState<'_> {
    pub async fn fetch(self, tx: &mut Session) -> Result<LockedGroupState> {
        let StateToLock { group, cached, .. } = self.wanted;
        let stored = tx.fetch_group_state(*group, self.state).await?;
        let mut locked = LockedGroupState::new(*group, stored, cached.as_deref());
        if let Some(live) = self.live {
            locked.live = Some(tx.fetch(live).await?.into_iter().flatten().collect());
        }
        Ok(locked)
    }
}

/// A group's locked state. In the lock order, it comes after the cursors and before the consumers.
pub struct LockedGroupState {
    group: GroupId,
    stored: GroupState,
    new: CachedGroupState,
    /// The live consumers as they were when the state was locked, if they were read then.
    live: Option<Vec<ConsumerRow>>,
}

impl LockedGroupState {
    fn new(group: GroupId, stored: GroupState, cached: Option<&CachedGroupState>) -> Self {
        let mut new = CachedGroupState { state: stored.clone(), ..Default::default() };
        if let Some(cached) = cached {
            new.doubt = cached.doubt;
            new.doubt.record_read(cached.state != stored);
            let is_same = cached.state.assignment == stored.assignment;
            new.rebalance = cached.rebalance.clone().filter(|_| is_same);
        }
        Self { group, stored, new, live: None }
    }

    /// Locks the state if the group has partitions to assign, for a transaction outside a batch.
    pub async fn lock(tx: &mut Session, group: &Group) -> Result<Self> {
        if !has_assignment(group) {
            return Ok(Self::unused(group.id));
        }
        let wanted = StateToLock { group: group.id, cached: None, expects_rebalance: false };
        wanted.queue(tx).fetch(tx).await
    }

    /// An empty state that holds no lock.
    pub(crate) fn unused(group: GroupId) -> Self {
        Self::new(group, GroupState::default(), None)
    }

    /// Assigns the partitions to the live consumers, and stores and returns that assignment.
    pub async fn reassign(
        mut self,
        tx: &mut Session,
        group: &Group,
        now: Millis,
    ) -> Result<PartitionAssignment> {
        self.update_assignment(tx, group, now, &[]).await?;
        self.save(tx).await?;
        Ok(self.new.state.assignment)
    }

    /// Rebalances, unless the last rebalance still holds for a batch that serves `consumers`.
    pub(crate) async fn update_assignment(
        &mut self,
        tx: &mut Session,
        group: &Group,
        now: Millis,
        consumers: &[&Name],
    ) -> Result<()> {
        let is_known = self.new.assignment_for(group, consumers.iter().copied()).is_some();
        if !has_assignment(group) || (is_known && !self.new.is_due_for_rebalance(now)) {
            return Ok(());
        }
        let names =
            |live: &[ConsumerRow]| HashSet::from_iter(live.iter().map(|it| it.name.clone()));
        // The batch may have registered a consumer since the lock.
        let has_all = |live: &Vec<ConsumerRow>| {
            let names: HashSet<Name> = names(live);
            consumers.iter().all(|name| names.contains(*name))
        };
        let live = match self.live.take().filter(has_all) {
            Some(live) => live,
            None => tx.list_consumers(group.id, "", limits::PAGE, now).await?,
        };
        rebalance(&mut self.new.state.assignment, group, &live);
        let expiries = live.iter().map(|it| it.seen_at + it.registration.ttl);
        let later = |expiry| if expiry > now { expiry } else { now + RECHECK_AFTER };
        let valid_until = expiries.map(later).fold(now + REBALANCE_EVERY, Millis::min);
        let mut known = names(&live);
        known.extend(consumers.iter().copied().cloned());
        let group_revision = group.revision;
        self.new.rebalance =
            Some(Rebalance { group_revision, consumers: known, made_at: now, valid_until }.into());
        Ok(())
    }

    /// Makes the next [`Self::update_assignment`] read the consumers, because they have changed.
    pub(crate) fn require_rebalance(&mut self) {
        (self.new.rebalance, self.live) = (None, None);
    }

    /// When the assignment may next change, unless a consumer comes or deregisters.
    pub(crate) fn assigned_until(&self) -> Millis {
        self.new.rebalance.as_ref().map_or(Millis::NEVER, |it| it.valid_until)
    }

    pub(crate) fn group(&self) -> GroupId {
        self.group
    }

    pub(crate) fn stored(&self) -> &GroupState {
        &self.stored
    }

    pub(crate) fn state(&self) -> &GroupState {
        &self.new.state
    }

    pub(crate) fn state_mut(&mut self) -> &mut GroupState {
        &mut self.new.state
    }

    pub(crate) async fn save(&self, tx: &mut Session) -> Result<()> {
        if self.new.state != self.stored {
            tx.upsert_group_state(self.group, &self.new.state).await?;
        }
        Ok(())
    }

    /// Call this only after the commit.
    pub(crate) fn cache(self, caches: &Caches) {
        caches.insert_group_state(self.group, self.new);
    }
}

fn rebalance(assignment: &mut PartitionAssignment, group: &Group, live: &[ConsumerRow]) {
    let candidates = |feed: &Feed| {
        Vec::from_iter(live.iter().filter(|it| it.wants(&feed.topic)).map(|it| it.name.clone()))
    };
    let feeds = group.feeds_of(None).filter(|feed| feed.is_assigned());
    let feeds = Vec::from_iter(feeds.map(|feed| (feed, candidates(feed))));
    let partitions =
        feeds.iter().flat_map(|(feed, names)| feed.cursors().map(|id| (id.0, &names[..])));
    assignment.rebalance(&Vec::from_iter(partitions));
}

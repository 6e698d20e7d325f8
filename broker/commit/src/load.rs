//! Gets the rows that a batch decides on, in one of two ways.
//!
//! [`from_database`] locks and reads them in one round trip. [`from_cache`] takes them from memory,
//! and queues guards that lock and check them in the round trip of the commit.

use std::{
    collections::{BTreeSet, HashMap},
    time::Instant,
};

use rowmq_api::Span;
use rowmq_engine::Millis;
use rowmq_store::{
    CursorId, CursorRow, CursorSnapshot, DedupKey, DedupRecord, EncodedGroupState,
    Error as StoreError, IdempotencyKey, IdempotencyRecord, Partition, PartitionId, PendingClock,
    Result, Topic, TopicId,
};

use crate::{
    batch_tx::{BatchTx, catalog_changed},
    cursor_choice::Choice,
    cursors::LockedCursors,
    group_state::{LockedGroupState, StateToLock},
    heartbeats::{ConsumerKey, Registrations},
    hints::{Expected, Snapshots, idle_snapshot},
    prefetch::Prefetch,
};

/// The most rows that guards lock. A batch with more rows hardly notices another round trip.
const MAX_GUARDED_ROWS: usize = 64;

/// What a batch needs from the database.
pub(crate) struct Plan<'a> {
    /// The partitions to lock.
    pub partitions: BTreeSet<PartitionId>,
    pub choice: Choice,
    pub expected: Expected,
    /// Ascending by group.
    pub group_states: Vec<StateToLock>,
    pub idempotency_keys: Vec<IdempotencyKey>,
    pub dedup_keys: Vec<DedupKey>,
    /// The topics whose backlogs must be measured.
    pub limited_topics: Vec<&'a Topic>,
    /// Ascending.
    pub consumers: Vec<ConsumerKey>,
    pub shortest_lease: Span,
    /// An earlier plan for the batch was wrong, so another broker has probably written its rows.
    pub is_retry: bool,
}

#[derive(Default)]
pub(crate) struct Loaded {
    pub partitions: Vec<Partition>,
    pub cursors: LockedCursors,
    pub group_states: Vec<LockedGroupState>,
    pub snapshots: Snapshots,
    pub registrations: Registrations,
    pub idempotency_records: HashMap<IdempotencyKey, IdempotencyRecord>,
    pub dedup_records: Vec<DedupRecord>,
    /// For each topic with a backlog limit, the bytes that are delayed or that its slowest group
    /// has not settled.
    pub backlogs: HashMap<TopicId, i64>,
    /// The reading of the clock that comes with the guards.
    pub clock: Option<PendingClock>,
}

/// Locks and reads the rows of `plan`.
///
/// The reads follow the locks, so that they show what another broker has just committed to those
/// rows. The server's state comes last. While the batch waited for a lock, a change of
/// configuration may have been confirmed, and then a message published for which it must hold.
pub(crate) async fn from_database(batch: &mut BatchTx<'_>, plan: &Plan<'_>) -> Result<Loaded> {
    let Plan { choice: Choice { cursors: to_lock, .. }, expected, .. } = plan;
    let tx = &mut *batch.tx;
    let partitions = tx.queue_lock_partitions(plan.partitions.iter().copied());
    let cursors = tx.queue_lock_cursors(to_lock.keys().copied());
    let group_states = Vec::from_iter(plan.group_states.iter().map(|it| it.queue(tx)));
    let not_locked = (expected.snapshots.values()).filter(|it| {
        !(to_lock.contains_key(&it.cursor) && plan.partitions.contains(&it.partition))
    });
    let active = tx.queue_active_cursor_snapshots(not_locked.map(|it| it.cursor));
    let idempotency_records = tx.queue_idempotency_records(&plan.idempotency_keys);
    let dedup_records = tx.queue_dedup_records(plan.dedup_keys.clone());
    let backlogs = Vec::from_iter(plan.limited_topics.iter().map(|it| tx.queue_backlog_bytes(it)));
    let consumers = tx.queue_consumer_liveness(&plan.consumers);
    let prefetch = Prefetch::queue(tx, &batch.caches, plan);
    batch.read_server_state(plan).await?;

    let tx = &mut *batch.tx;
    let (partitions, cursors) = (tx.fetch(partitions).await?, tx.fetch(cursors).await?);
    if partitions.len() != plan.partitions.len() || cursors.len() != to_lock.len() {
        return Err(catalog_changed());
    }
    let active = tx.fetch(active).await?.into_iter().map(|it| (it.cursor, it)).collect();
    let mut loaded = Loaded {
        snapshots: complete_snapshots(&expected.snapshots, active, &partitions, &cursors),
        partitions,
        registrations: Registrations::fetch(tx, &plan.consumers, consumers).await?,
        idempotency_records: tx.fetch(idempotency_records).await?.into_iter().collect(),
        dedup_records: tx.fetch(dedup_records).await?,
        ..Loaded::default()
    };
    for pending in group_states {
        loaded.group_states.push(pending.fetch(tx).await?);
    }
    for (topic, bytes) in plan.limited_topics.iter().zip(backlogs) {
        loaded.backlogs.insert(topic.id, tx.fetch(bytes).await?.into_iter().sum());
    }
    loaded.cursors = LockedCursors::from_rows(batch, cursors, to_lock).await?;
    prefetch.supply(batch, &mut loaded.cursors).await?;

    let mut hints = batch.caches.hints.lock();
    loaded.partitions.iter().for_each(|row| hints.record_locked_partition(row));
    let pairs = expected.snapshots.values().zip(loaded.snapshots.values());
    pairs.for_each(|(expected, read)| hints.record_snapshot(expected, read));
    Ok(loaded)
}

/// Gives each cursor of `expected` a snapshot. A cursor that is not `active` has settled its log.
fn complete_snapshots(
    expected: &Snapshots,
    active: Snapshots,
    partitions: &[Partition],
    cursors: &[CursorRow],
) -> Snapshots {
    let complete = |expected: &CursorSnapshot| {
        let (id, partition) = (expected.cursor, expected.partition);
        let log =
            partitions.binary_search_by_key(&partition, |it| it.id).ok().map(|at| &partitions[at]);
        let row = cursors.binary_search_by_key(&id, |it| it.id).ok().map(|at| &cursors[at]);
        let head =
            log.map(|it| it.head).or(row.map(|it| it.progress.next)).unwrap_or(expected.head);
        let mut snapshot = active.get(&id).copied().unwrap_or(idle_snapshot(id, partition, head));
        snapshot.delayed_due_at = log.map_or(snapshot.delayed_due_at, |it| it.due_at);
        snapshot.progress = row.map_or(snapshot.progress, |it| it.progress);
        (id, snapshot)
    };
    expected.values().map(complete).collect()
}

/// Takes the rows of `plan` from memory, and queues the guards for them. Returns `None`, and has no
/// effect, if a row is not in memory or another broker has lately written it.
pub(crate) fn from_cache(batch: &mut BatchTx<'_>, plan: &Plan<'_>) -> Option<Loaded> {
    let Plan { choice, expected, .. } = plan;
    // A small step of the clock passes its guard, and would cut a delay short.
    let needs_reads = batch.jobs.iter().any(|job| job.starts_delay())
        || choice.needs_snapshots
        || !choice.partitions.is_empty()
        || !plan.dedup_keys.is_empty()
        || !plan.limited_topics.is_empty();
    let locked_rows = plan.partitions.len() + choice.cursors.len() + plan.group_states.len();
    let is_large = locked_rows + choice.blocked.len() > MAX_GUARDED_ROWS;
    if needs_reads || is_large || expected.has_unknown || !expected.doubtful.is_empty() {
        return None;
    }
    let group_states =
        plan.group_states.iter().map(StateToLock::assume).collect::<Option<Vec<_>>>()?;
    let caches = batch.caches.clone();
    let source = caches.source().filter(|it| it.epoch == batch.storage.store.epoch())?;
    if !batch.tx.can_use_guards() {
        return None;
    }
    let hints = caches.hints.lock();
    let last_arrival = batch.jobs.iter().map(|job| job.submitted_at).max()?;
    let time = hints.clock?.range_for_guard(last_arrival, Instant::now(), plan.shortest_lease)?;
    let partitions = plan.partitions.iter().map(|id| hints.trusted_partition(*id).cloned());
    let partitions = partitions.collect::<Option<Vec<_>>>()?;
    let registrations = Registrations::from_hints(&hints, &plan.consumers)?;
    // Another batch of this broker is about to move these heads, so no guard can check them. That
    // batch wakes the receives that wait. A receive that does not wait could miss another broker's
    // message.
    let (changing, steady): (Vec<&CursorSnapshot>, Vec<_>) = (expected.snapshots.values())
        .partition(|it| {
            !plan.partitions.contains(&it.partition) && hints.writers(it.partition) > 0
        });
    if choice.cursors.keys().any(|id| hints.doubts_cursor(*id))
        || (!changing.is_empty() && batch.jobs.iter().any(|job| job.returns_at_once()))
    {
        return None;
    }
    drop(hints);
    let stored_states =
        group_states.iter().map(|it| EncodedGroupState::new(it.group(), it.stored()));
    let stored_states = stored_states.collect::<Result<Vec<_>>>().ok()?;
    let cursors = LockedCursors::from_cache(&caches, &choice.cursors, time.start)?;

    let tx = &mut *batch.tx;
    tx.expect_locked_partitions(&partitions);
    tx.expect_locked_cursors(cursors.stamps());
    tx.expect_locked_group_states(stored_states);
    let (locked, unlocked): (Vec<&CursorSnapshot>, Vec<_>) =
        steady.into_iter().partition(|it| choice.cursors.contains_key(&it.cursor));
    tx.expect_partition_ends(
        locked.into_iter().filter(|it| !plan.partitions.contains(&it.partition)),
    );
    // The guard reaches to the first time that is known, because a waiting receive sleeps until then.
    let idle = Vec::from_iter(unlocked.into_iter().filter(|it| !it.has_work(time.start)));
    let first_time = idle.iter().map(|it| it.next_time()).min().unwrap_or(Millis::NEVER);
    tx.expect_no_work_before(
        &Vec::<CursorId>::from_iter(idle.iter().map(|it| it.cursor)),
        first_time,
    );
    tx.expect_cursor_progress(&choice.blocked);
    tx.expect_no_idempotency_records(&plan.idempotency_keys);
    registrations.expect(tx);
    let clock = tx.expect_server_state(time.clone(), batch.catalog.revision, &source.server);
    batch.now = time.start;
    let snapshots = expected.snapshots.clone();
    Some(Loaded {
        partitions,
        cursors,
        group_states,
        snapshots,
        registrations,
        clock: Some(clock),
        ..Loaded::default()
    })
}

/// The error that makes a batch start again with a new plan.
pub(crate) const PLAN_AGAIN: StoreError = StoreError::Stale;

//! The transaction of one batch: plan, load, decide, write.
//!
//! Every transaction of every broker takes its locks in one order, so that they do not deadlock:
//! producer transactions, outbox rows, partitions, cursors, group states, consumers. Within a table,
//! rows are locked by id.
//!
//! `run_steps` lists the steps, with the reason for the position of each.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
    time::Instant,
};

use rowmq_api::{Name, Span};
use rowmq_engine::Millis;
use rowmq_store::{Catalog, Error as StoreError, GroupId, PendingClock, Result, Session, TopicId};

use crate::{
    access,
    caches::{Caches, CurrentCaches, Source},
    consume::Consuming,
    cursor_choice::{Choice, CursorOrder, Outlook},
    cursors::LockedCursors,
    group_state::LockedGroupState,
    heartbeats::Registrations,
    hints::{Expected, Snapshots},
    job::{Job, Outcome, Target, Work},
    load::{self, Loaded, PLAN_AGAIN, Plan},
    logs::LockedLogs,
    publish::{Publishing, ids_needed, stale_receipt},
    queues::{Batch, CommittedBatch},
    round_robin::RoundRobin,
    storage::{Snapshot, Storage},
    transactions::TxnResolution,
};

/// How often a batch plans again before it gives way to other batches.
const MAX_PLANS: usize = 4;

/// The state that all steps of a batch share.
pub(crate) struct BatchTx<'a> {
    pub tx: &'a mut Session,
    pub storage: &'a Storage,
    pub jobs: &'a [Job],
    /// The catalog that the batch has planned by. The load checks it.
    pub catalog: &'a Catalog,
    /// The database's time. Before the load it is only a hint. If the batch commits, it was never
    /// later than the database's clock.
    pub now: Millis,
    /// Cached rows may be used only after the load, which checks the server that they came from.
    pub caches: Arc<Caches>,
    pub logs: LockedLogs,
    pub group_states: BTreeMap<GroupId, LockedGroupState>,
    pub registrations: Registrations,
    pub round_robin: RoundRobin,
    /// One outcome for each job, in the order of the jobs.
    pub outcomes: Vec<Outcome>,
    pub cursor_order: CursorOrder,
    /// A time that the database has confirmed, and when it did.
    reading: Option<(Millis, Instant)>,
    attempt: &'a mut Attempt,
    all_caches: &'a CurrentCaches,
}

/// What one attempt at a batch passes on to the next.
struct Attempt {
    first_id: i64,
    cursor_order: CursorOrder,
    may_use_cache: bool,
    is_retry: bool,
    /// The jobs that an earlier attempt was rolled back for. See [`BatchTx::abort_and_exclude`].
    excluded: Vec<usize>,
    /// The snapshots that an earlier attempt has read, if it found that it needed other locks.
    snapshots: Option<Snapshots>,
}

/// Runs a batch's jobs in one transaction. Starts again if its plan turns out to be wrong, or if a
/// job has to be excluded.
pub(crate) async fn run(
    storage: &Storage,
    caches: &CurrentCaches,
    batch: &Batch,
) -> Result<CommittedBatch> {
    let jobs = &batch.jobs;
    let mut attempt = Attempt {
        // Reserving ids may need a transaction of its own, so do it before this one begins.
        first_id: caches.latest().take_ids(&storage.store, ids_needed(jobs)).await?,
        cursor_order: CursorOrder::random(),
        may_use_cache: batch.may_use_cache(),
        is_retry: false,
        excluded: Vec::new(),
        snapshots: None,
    };
    let mut tx = storage.store.begin_pipelined(batch.lock_wait).await?;
    let mut attempts = 1;
    loop {
        match run_once(&mut tx, storage, caches, jobs, &mut attempt).await {
            Err(StoreError::Stale) if attempts < MAX_PLANS + attempt.excluded.len() => tx.restart(),
            Err(error) => {
                tx.roll_back().await;
                return Err(if matches!(error, StoreError::Stale) {
                    catalog_changed()
                } else {
                    error
                });
            }
            committed => return committed,
        }
        attempts += 1;
        (attempt.may_use_cache, attempt.is_retry) = (false, true);
    }
}

async fn run_once(
    tx: &mut Session,
    storage: &Storage,
    all_caches: &CurrentCaches,
    jobs: &[Job],
    attempt: &mut Attempt,
) -> Result<CommittedBatch> {
    let caches = all_caches.latest();
    // A producer transaction is decided before the load, so it needs the real time and catalog.
    let resolves = jobs.iter().any(|job| matches!(job.work, Work::ResolveTransaction { .. }));
    let snapshot = match resolves {
        true => storage.snapshot(tx).await?,
        false => Snapshot { now: caches.estimated_time(), catalog: storage.cached_catalog() },
    };
    let mut outcomes: Vec<_> = jobs.iter().map(|_| Outcome::default()).collect();
    attempt.excluded.iter().for_each(|&job| outcomes[job].refuse(stale_receipt()));
    for (job, outcome) in jobs.iter().zip(&mut outcomes) {
        access::check(job, &snapshot.catalog).unwrap_or_else(|problem| outcome.refuse(problem));
    }
    let mut batch = BatchTx {
        tx,
        storage,
        jobs,
        catalog: &snapshot.catalog,
        now: snapshot.now,
        caches,
        logs: LockedLogs::new(storage.store.segment_bytes()),
        group_states: BTreeMap::new(),
        registrations: Registrations::default(),
        round_robin: RoundRobin::default(),
        outcomes,
        cursor_order: attempt.cursor_order,
        reading: resolves.then(|| (snapshot.now, Instant::now())),
        attempt,
        all_caches,
    };
    let (cursors, clock) = run_steps(&mut batch, &snapshot).await.map_err(|error| {
        // Until the guards have passed, any error may come from a cached row that is out of date.
        let is_from_cache =
            batch.tx.has_unchecked_guards() && matches!(error, StoreError::Damaged(_));
        if is_from_cache { PLAN_AGAIN } else { error }
    })?;
    batch.tx.commit().await?;
    if let Some(clock) = clock
        && let Ok(sample) = batch.tx.fetch_clock(clock).await
    {
        batch.caches.hints.lock().record_clock(&sample);
    }
    Ok(batch.finish(cursors, &snapshot.catalog))
}

/// Does all but the commit. Returns the cursors, and the reading of the clock if that is pending.
async fn run_steps(
    batch: &mut BatchTx<'_>,
    snapshot: &Snapshot,
) -> Result<(LockedCursors, Option<PendingClock>)> {
    // 1. Find the messages to append. Their producer transactions and outbox rows are locked first,
    //    so that only one broker appends each message. Ordinary jobs need no statement here.
    let resolution = TxnResolution::lock(batch, snapshot, batch.jobs).await?;
    let mut publishing = Publishing::plan(batch, snapshot, batch.jobs);
    publishing.lock_outbox_rows(batch).await?;
    let mut consuming = Consuming::plan(batch, snapshot, batch.jobs);

    // 2. Lock and read, or assume, all the rows that the jobs need.
    let mut loaded = plan_and_load(batch, &resolution, &publishing, &consuming).await?;
    let mut cursors = std::mem::take(&mut loaded.cursors);
    batch.group_states.extend(loaded.group_states.drain(..).map(|it| (it.group(), it)));
    batch.registrations = std::mem::take(&mut loaded.registrations);
    batch.logs.open(batch.tx, std::mem::take(&mut loaded.partitions), batch.now).await?;

    // 3. Append to the logs in memory.
    publishing.start_appending(batch, batch.attempt.first_id, &resolution, &mut loaded).await?;
    resolution.apply(batch, &mut publishing.appender).await?;
    publishing.apply(batch);

    // 4. Run each group's jobs. This follows the appends, so that a waiting receive leases a message
    //    in the commit that stores it. The engine reads further rows here only if it misses them.
    consuming.apply(batch, &mut cursors, &mut publishing, loaded.snapshots).await?;

    // 5. Queue the writes. They come last, so that those of all jobs merge into a statement for each
    //    table. `publishing` goes before `logs`, because it still appends the messages of acks.
    publishing.save(batch).await?;
    batch.logs.save(batch.tx).await?;
    cursors.save(batch).await?;

    // 6. Saving has brought the cursors' times up to date, and the wake times depend on those.
    consuming.set_wake_times(batch, &cursors);

    // 7. A repeated request writes nothing, but its reply still confirms what it has read. This
    //    step is last because it checks whether the transaction has written anything.
    let confirms = |(job, outcome): (&Job, &Outcome)| job.confirms() && !outcome.is_refused();
    if batch.jobs.iter().zip(&batch.outcomes).any(confirms) {
        batch.tx.force_durable_commit().await?;
    }
    Ok((cursors, loaded.clock))
}

/// Chooses the rows to lock by the hints, and loads them. Fails with [`PLAN_AGAIN`] if the rows
/// that were read show that the jobs need further locks, because those would be out of order.
async fn plan_and_load<'a>(
    batch: &mut BatchTx<'_>,
    resolution: &TxnResolution<'a>,
    publishing: &Publishing<'a>,
    consuming: &Consuming<'_>,
) -> Result<Loaded> {
    let mut expected = batch.caches.hints.lock().expected(consuming.watched_cursors());
    let known = batch.attempt.snapshots.take();
    let is_final = known.is_some();
    for (id, snapshot) in known.into_iter().flatten() {
        expected.snapshots.entry(id).and_modify(|it| *it = snapshot);
    }
    let (incoming, order) = (&publishing.incoming(resolution, batch.now), batch.cursor_order);
    let Expected { snapshots, doubtful, .. } = &expected;
    let mut choice = Choice::default();
    consuming
        .choose(&Outlook { snapshots, doubtful, incoming, now: batch.now, order }, &mut choice)?;
    for id in choice.skipped.iter().filter(|_| !expected.has_unknown) {
        expected.snapshots.remove(id);
    }
    let mut partitions = publishing.partitions(batch, resolution).await?;
    partitions.extend(&choice.partitions);
    batch.logs.announce(&batch.caches, &partitions);
    let mut plan = Plan {
        partitions,
        group_states: consuming.states_to_lock(&choice, batch.now),
        choice,
        expected,
        idempotency_keys: publishing.idempotency_keys(),
        dedup_keys: publishing.dedup_keys(resolution),
        limited_topics: publishing.limited_topics(),
        consumers: consuming.consumers(),
        shortest_lease: consuming.shortest_lease(),
        is_retry: batch.attempt.is_retry,
    };
    let has_read = batch.tx.cost().round_trips > 0;
    if batch.attempt.may_use_cache
        && !has_read
        && let Some(loaded) = load::from_cache(batch, &plan)
    {
        return Ok(loaded);
    }

    let loaded = load::from_database(batch, &plan).await?;
    if !is_final {
        let choice = &mut plan.choice;
        choice.cursors.values_mut().for_each(|cursor| cursor.is_locked = true);
        (choice.skipped, choice.blocked) = Default::default();
        let (snapshots, doubtful) = (&loaded.snapshots, &BTreeSet::new());
        consuming
            .choose(&Outlook { snapshots, doubtful, incoming, now: batch.now, order }, choice)?;
        if !choice.cursors.values().all(|it| it.is_locked)
            || !choice.partitions.is_subset(&plan.partitions)
        {
            batch.attempt.snapshots = Some(loaded.snapshots);
            loaded.cursors.return_to_cache(&batch.caches);
            return Err(PLAN_AGAIN);
        }
    }
    Ok(loaded)
}

impl BatchTx<'_> {
    /// Returns an error that rolls the batch back, after which the batch runs again without `job`.
    /// This is for an ack with publishes that has settled some receipts and found others stale,
    /// because the engine cannot undo an ack.
    pub fn abort_and_exclude(&mut self, job: usize) -> StoreError {
        // A cached cursor may be wrong about which receipts are stale.
        self.attempt.excluded.extend((!self.tx.has_unchecked_guards()).then_some(job));
        PLAN_AGAIN
    }

    /// Sends the queued statements, and reads the clock, the catalog's revision and the server's
    /// identity after them. Fails if the clock has gone back, or if `plan` rests on a part of the
    /// catalog that has changed.
    pub async fn read_server_state(&mut self, plan: &Plan<'_>) -> Result<()> {
        let state = self.tx.read_server_state().await?;
        let now = state.clock.millis();
        // Judged by an earlier reading, a row that was written after the step would seem expired.
        if self.reading.is_some_and(|(earlier, _)| now < earlier) {
            return Err(PLAN_AGAIN);
        }
        (self.now, self.reading) = (now, Some((now, state.clock.round_trip.end)));
        let source = Source { epoch: self.storage.store.epoch(), server: state.server };
        self.caches = self.all_caches.of(source);
        self.caches.hints.lock().record_clock(&state.clock);
        if state.catalog_revision == self.catalog.revision {
            return Ok(());
        }
        let new = &*self.storage.snapshot(self.tx).await?.catalog;
        let old = self.catalog;
        let topic_of = |catalog: &Catalog, id| catalog.topic_of(id).map(|topic| topic.revision);
        let is_affected = self.jobs.iter().any(|job| is_affected(job, old, new))
            || plan.partitions.iter().any(|id| topic_of(old, *id) != topic_of(new, *id));
        if is_affected { Err(PLAN_AGAIN) } else { Ok(()) }
    }

    /// Advances `now` by the time that has certainly passed since the database confirmed it, so
    /// that slow statements of the batch do not shorten a lease. Returns the new time.
    pub fn advance_time(&mut self) -> Millis {
        if !self.tx.has_unchecked_guards() {
            let (time, confirmed_at) = *self.reading.get_or_insert((self.now, Instant::now()));
            // Round down. `Span::from(Duration)` rounds up, which could pass the database's clock.
            self.now = time + Span::from_millis(confirmed_at.elapsed().as_millis() as i64);
        }
        self.now
    }

    /// Caches the changes of a batch that has committed. The caches never hold a change that was
    /// rolled back.
    fn finish(self, cursors: LockedCursors, catalog: &Catalog) -> CommittedBatch {
        let Self { tx, jobs, now, caches, logs, registrations, round_robin, outcomes, .. } = self;
        let changed_topics: BTreeSet<_> = logs.changed_topics().collect();
        let has_changes = cursors.has_saved_changes() || !changed_topics.is_empty();
        let groups_to_wake = subscribers_outside_batch(catalog, &changed_topics, jobs);
        cursors.return_to_cache(&caches);
        logs.cache(&caches);
        self.group_states.into_values().for_each(|state| state.cache(&caches));
        registrations.record(&mut caches.hints.lock());
        round_robin.store(&caches);
        CommittedBatch { outcomes, now, groups_to_wake, has_changes, cost: tx.cost() }
    }
}

/// The error for a topic or group of the batch that keeps changing. The jobs are retried with the
/// newer catalog.
pub(crate) fn catalog_changed() -> StoreError {
    StoreError::Contended("a topic or a group was changed or deleted".to_owned())
}

/// Whether a job's token, group or topics differ between two catalogs.
fn is_affected(job: &Job, old: &Catalog, new: &Catalog) -> bool {
    let topic_differs = |name: &Name| {
        old.topics.get(name).map(|it| it.revision) != new.topics.get(name).map(|it| it.revision)
    };
    let target_differs = match &job.target {
        Target::Topic(name) => topic_differs(name),
        Target::Group(name) => match (old.groups.get(name), new.groups.get(name)) {
            (Some(old), Some(new)) if old.revision == new.revision => {
                old.spec.subscriptions.iter().any(|it| topic_differs(&it.topic))
            }
            (old, new) => old.is_some() || new.is_some(),
        },
        Target::Producer(_) => false,
    };
    let destinations = match &job.work {
        Work::Publish(publication) => publication.topics.as_slice(),
        _ => &[],
    };
    target_differs
        || destinations.iter().any(|topic| topic_differs(&topic.name))
        || access::check(job, old).is_ok() != access::check(job, new).is_ok()
}

/// The groups that have new messages from this batch, and no job in it.
fn subscribers_outside_batch(
    catalog: &Catalog,
    changed_topics: &BTreeSet<TopicId>,
    jobs: &[Job],
) -> Vec<Name> {
    let targets: HashSet<_> =
        jobs.chunk_by(|a, b| a.target == b.target).map(|it| &it[0].target).collect();
    let topics = changed_topics.iter().filter_map(|id| catalog.topic_with_id(*id));
    let groups = topics.flat_map(|topic| catalog.subscriber_names(&topic.name)).cloned();
    groups.filter(|name| !targets.contains(&Target::Group(name.clone()))).collect()
}

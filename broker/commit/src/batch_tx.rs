//! The transaction of one batch: resolve producer transactions, append new messages, then apply
//! each group's acks and receives.
//!
//! Every transaction of every broker takes its locks in one order, so that they do not deadlock:
//! producer transactions, outbox rows, partitions, cursors, group states. Within a table, rows are
//! locked by id. The order follows the data. A producer transaction or an outbox row decides which
//! messages are appended, the messages decide which partitions are needed, and a partition's new
//! head decides which cursors have work.
//!
//! `run_steps` lists the steps, with the reason for the position of each.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::Instant,
};

use rowmq_api::{Name, Span};
use rowmq_engine::Millis;
use rowmq_store::{Catalog, Error as StoreError, Result, Session, TopicId};

use crate::{
    caches::{Caches, CurrentCaches, Source},
    consume::Consuming,
    cursors::LockedCursors,
    job::{Job, Outcome, Target},
    logs::LockedLogs,
    publish::{Publishing, ids_needed, stale_receipt},
    queues::CommittedBatch,
    storage::{Snapshot, Storage},
    subscribers::SubscriberIndex,
    transactions::TxnResolution,
};

/// The state that all steps of a batch share.
pub(crate) struct BatchTx<'a> {
    pub tx: Session,
    /// The database's time. It is never later than the database's clock.
    pub now: Millis,
    /// Cached rows may be used only after [`BatchTx::recheck`], which selects the caches of the
    /// server that this transaction runs on.
    pub caches: Arc<Caches>,
    pub logs: LockedLogs,
    /// One outcome for each job, in the order of the jobs.
    pub outcomes: Vec<Outcome>,
    /// The job that the batch must be rolled back for. See [`BatchTx::abort_and_exclude`].
    job_to_exclude: Option<usize>,
    reading: LastReading,
    pub catalog: &'a Catalog,
    pub storage: &'a Storage,
    all_caches: &'a CurrentCaches,
    has_locked_partitions: bool,
}

/// A reading of the database's clock.
struct LastReading {
    time: Millis,
    /// When the reading arrived at this broker.
    received_at: Instant,
}

impl LastReading {
    fn just_received(time: Millis) -> Self {
        Self { time, received_at: Instant::now() }
    }
}

impl BatchTx<'_> {
    /// Returns an error that rolls the batch back, after which the batch runs again without `job`.
    /// This is for an ack with publishes that has settled some receipts and found others stale,
    /// because the engine cannot undo an ack.
    pub fn abort_and_exclude(&mut self, job: usize) -> StoreError {
        self.job_to_exclude = Some(job);
        StoreError::Contended("a receipt is stale".to_owned())
    }

    /// Reads the clock, the catalog's revision and the server's identity again, after the batch has
    /// taken its locks. While the batch waited for a lock, a change of configuration may have been
    /// confirmed, and then a message published for which that change must hold.
    ///
    /// Fails if the clock has gone back, or if a topic with a locked partition has changed. Returns
    /// the catalog if it is newer.
    pub async fn recheck(&mut self, has_cursors: bool) -> Result<Option<Arc<Catalog>>> {
        let store = &self.storage.store;
        // SQLite has one lock, which is taken before the first read, so nothing can have changed.
        if !store.is_server() {
            self.caches = self.all_caches.of(Source { epoch: store.epoch(), server: None });
        }
        if !store.is_server() || !(has_cursors || self.has_locked_partitions) {
            return Ok(None);
        }
        let (clock, server) = self.tx.read_clock_and_server_id().await?;
        clock.check_not_before(self.now)?;
        self.now = clock.now;
        self.reading = LastReading::just_received(clock.now);
        self.caches = self.all_caches.of(Source { epoch: store.epoch(), server: Some(server) });
        if clock.catalog_revision == self.catalog.revision {
            return Ok(None);
        }
        let newer = self.storage.snapshot(&mut self.tx).await?.catalog;
        let mut changed = (self.catalog.topics.values())
            .filter(|old| newer.topics.get(&old.name).is_none_or(|it| it.revision != old.revision));
        if changed.any(|topic| topic.partitions().any(|id| self.logs.partition(id).is_some())) {
            return Err(catalog_changed());
        }
        Ok(Some(newer))
    }

    /// Advances `now` by the time that has certainly passed since the clock was read, so that slow
    /// statements of the batch do not shorten a lease. Returns the new time.
    pub fn advance_time(&mut self) -> Millis {
        // Round down. `Span::from(Duration)` rounds up, which could pass the database's clock.
        let elapsed = Span::from_millis(self.reading.received_at.elapsed().as_millis() as i64);
        self.now = self.reading.time + elapsed;
        self.now
    }
}

/// The error for a topic or group of the batch that has changed. The jobs are retried with the
/// newer catalog.
pub(crate) fn catalog_changed() -> StoreError {
    StoreError::Contended("a topic or a group was changed or deleted".to_owned())
}

/// Runs `jobs` in one transaction, and again whenever a job has to be excluded.
pub(crate) async fn run(
    storage: &Storage,
    caches: &CurrentCaches,
    jobs: &[Job],
) -> Result<CommittedBatch> {
    let mut excluded = Vec::new();
    loop {
        let excluded_before = excluded.len();
        let result = run_once(storage, caches, jobs, &mut excluded).await;
        if excluded.len() == excluded_before {
            return result;
        }
    }
}

async fn run_once(
    storage: &Storage,
    all_caches: &CurrentCaches,
    jobs: &[Job],
    excluded: &mut Vec<usize>,
) -> Result<CommittedBatch> {
    let caches = all_caches.latest();
    // Reserving ids may need a transaction of its own, so do it before the batch's transaction
    // begins.
    let first_id = caches.take_ids(&storage.store, ids_needed(jobs)).await?;
    let mut tx = storage.store.begin().await?;
    let snapshot = storage.snapshot(&mut tx).await?;
    let mut batch = BatchTx {
        tx,
        now: snapshot.now,
        caches,
        logs: LockedLogs::new(storage.store.segment_bytes()),
        outcomes: jobs.iter().map(|_| Outcome::default()).collect(),
        job_to_exclude: None,
        reading: LastReading::just_received(snapshot.now),
        catalog: &snapshot.catalog,
        storage,
        all_caches,
        has_locked_partitions: false,
    };
    excluded.iter().for_each(|&job| batch.outcomes[job].refuse(stale_receipt()));

    let result = run_steps(&mut batch, &snapshot, jobs, first_id).await;
    excluded.extend(batch.job_to_exclude);
    let mut cost = batch.tx.cost();
    let cursors = batch.tx.finish(result).await?;
    // Count the commit too.
    cost.statements += 1;

    // Cache the changes only after the commit, so that the caches never hold a rolled-back change.
    let cursors_changed = cursors.has_saved_changes();
    cursors.return_to_cache(&batch.caches);
    let changed_topics: BTreeSet<_> = batch.logs.changed_topics().collect();
    let groups_to_wake = subscribers_outside_batch(
        &all_caches.subscribers(&snapshot.catalog),
        &changed_topics,
        jobs,
    );
    batch.caches.insert_segments(batch.logs.into_segments());
    let has_changes = cursors_changed || !changed_topics.is_empty();
    Ok(CommittedBatch {
        outcomes: batch.outcomes,
        now: batch.now,
        groups_to_wake,
        has_changes,
        cost,
    })
}

/// Locks, decides and writes. Returns the cursors, to be cached after the commit.
async fn run_steps(
    batch: &mut BatchTx<'_>,
    snapshot: &Snapshot,
    jobs: &[Job],
    first_id: i64,
) -> Result<LockedCursors> {
    // 1. Find the messages to append. Their producer transactions and outbox rows are locked first,
    //    so that only one broker appends each message.
    let resolution = TxnResolution::lock(batch, snapshot, jobs).await?;
    let mut publishing = Publishing::plan(batch, snapshot, jobs);
    publishing.lock_outbox_rows(batch).await?;

    // 2. Lock all partitions with one call, which keeps them in the order of their ids. The
    //    cursors are read before that, without locks, because a receive also needs the partitions
    //    whose delayed messages are due.
    let mut consuming = Consuming::plan(batch, snapshot, jobs);
    let committed = resolution.messages().map(|message| message.partition);
    let mut partitions = BTreeSet::new();
    partitions.extend(publishing.partitions().chain(committed));
    consuming.read_snapshots(batch, &partitions).await?;
    partitions.extend(consuming.partitions_with_due_messages(batch.now));
    batch.has_locked_partitions = !partitions.is_empty();
    batch.logs.lock(&mut batch.tx, partitions, batch.now).await?;

    // 3. Append to the logs in memory. Dedup and idempotency records are read under the partition
    //    locks, so that they show what another broker has just committed to these partitions.
    publishing.start_appending(batch, first_id, &resolution).await?;
    resolution.apply(batch, &mut publishing.appender).await?;
    publishing.apply(batch).await?;

    // 4. Lock the cursors and run each group's jobs. This follows the appends, so that a waiting
    //    receive leases a message in the commit that stores it.
    let mut cursors = consuming.apply(batch, &mut publishing).await?;

    // 5. Write. These writes come last, so that those of all jobs merge into a statement for each
    //    table. `publishing` goes before `logs`, because it still appends the messages of acks.
    publishing.save(batch).await?;
    batch.logs.save(&mut batch.tx).await?;
    cursors.save(batch).await?;

    // 6. Saving has brought the cursors' times up to date, and the wake times depend on those.
    consuming.set_wake_times(batch, &cursors);

    // 7. A repeated request writes nothing, but its reply still confirms what it has read. This
    //    step is last because it checks whether the transaction has written anything.
    let confirms = |(job, outcome): (&Job, &Outcome)| job.confirms() && !outcome.is_refused();
    if jobs.iter().zip(&batch.outcomes).any(confirms) {
        batch.tx.force_durable_commit().await?;
    }
    Ok(cursors)
}

/// The groups that have new messages from this batch, and no job in it.
fn subscribers_outside_batch(
    subscribers: &SubscriberIndex,
    changed_topics: &BTreeSet<TopicId>,
    jobs: &[Job],
) -> Vec<Name> {
    let targets: HashSet<_> = jobs.iter().map(|job| &job.target).collect();
    let groups = changed_topics.iter().flat_map(|topic| subscribers.of(*topic)).cloned();
    groups.filter(|name| !targets.contains(&Target::Group(name.clone()))).collect()
}

//! Accepts jobs, and runs the batches that `Queues` forms from them.

use std::{
    panic::AssertUnwindSafe,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use futures::FutureExt;
use parking_lot::Mutex;
use rowmq_api::{Code, Name, Problem};
use rowmq_store::{Cost, Error as StoreError};
use tokio::{
    runtime::Handle,
    sync::{Notify, Semaphore, oneshot},
};

use crate::{
    batch_tx,
    caches::CurrentCaches,
    job::{Job, JobResult, Target, Work, memory_footprint},
    queues::{Batch, CommittedBatch, Queues, WaitingGroup, overloaded, release},
    storage::Storage,
    workload::Workload,
};

/// The most memory that all waiting jobs may take.
const MAX_WAITING_BYTES: usize = 256 << 20;
/// The most memory that the waiting jobs of one target may take.
const MAX_TARGET_BYTES: usize = MAX_WAITING_BYTES / 8 * 7;

/// The entry point for all work that goes through group commit.
pub struct Dispatcher {
    storage: Arc<Storage>,
    caches: CurrentCaches,
    /// A blocking mutex, because `Queues` does no I/O. It is never held across an `await`.
    queues: Mutex<Queues>,
    /// One permit for each byte that waiting jobs may take.
    memory: Arc<Semaphore>,
    stats: Mutex<BatchStats>,
    workload: Mutex<Workload>,
    changed: Notify,
    on_commit: OnceLock<CommitObserver>,
}

type CommitObserver = Box<dyn Fn(&Target, &Work) + Send + Sync>;

/// Totals over the batches that have committed.
#[derive(Clone, Copy, Debug, Default)]
pub struct BatchStats {
    pub batches: u64,
    pub cost: Cost,
}

impl Dispatcher {
    pub fn new(storage: Arc<Storage>) -> Arc<Self> {
        // On PostgreSQL and MySQL, a second batch runs while the first waits for the network or the
        // disk. SQLite has only one writer.
        let shared_batches = if storage.store.is_server() { 2 } else { 1 };
        Arc::new(Self {
            storage,
            caches: CurrentCaches::default(),
            queues: Mutex::new(Queues::new(shared_batches, MAX_TARGET_BYTES)),
            memory: Semaphore::new(MAX_WAITING_BYTES).into(),
            stats: Mutex::default(),
            workload: Mutex::default(),
            changed: Notify::new(),
            on_commit: OnceLock::new(),
        })
    }

    /// Does `work` and returns once it is committed. Dropping the future does not undo it, but
    /// the messages that a dropped receive has leased are released.
    pub async fn submit(
        self: &Arc<Self>,
        target: Target,
        work: Work,
    ) -> Result<JobResult, Problem> {
        let job = Job::new(target.clone(), work);
        let bytes = u32::try_from(memory_footprint(job.weight, 1)).map_err(|_| overloaded())?;
        let permit = self.memory.clone().try_acquire_many_owned(bytes).map_err(|_| overloaded())?;
        let (sender, receiver) = oneshot::channel();
        self.update(|queues| {
            queues.push(Job { reply: Some(sender), _memory: Some(permit), ..job })
        })?;
        let mut pending = PendingReply { dispatcher: self, target, receiver };
        (&mut pending.receiver)
            .await
            .map_err(|_| Problem::new(Code::OutcomeUnknown, "the broker has stopped; try again"))?
    }

    /// Queues [`Work::ProcessTimers`] for `target`, and does not wait for it.
    pub fn process_timers(self: &Arc<Self>, target: Target) {
        // A full queue can be ignored: it means that batches for the target are coming anyway.
        let _ = self.update(|queues| queues.push(Job::new(target, Work::ProcessTimers)));
    }

    /// Makes the waiting receives of `groups` look for messages again.
    pub fn wake_receivers(self: &Arc<Self>, groups: Vec<Name>) {
        self.update(|queues| groups.into_iter().for_each(|group| queues.wake_receivers(group)));
    }

    /// Ends the receives whose wait is over, and wakes the receives whose wake time has come.
    pub fn tick(self: &Arc<Self>) {
        self.update(|queues| queues.tick(Instant::now()));
    }

    /// Calls `observer` for each job of a batch that has changed a log or a cursor, even if the job
    /// goes on to wait or its caller is gone. Only the first observer is kept.
    pub fn observe_commits(&self, observer: impl Fn(&Target, &Work) + Send + Sync + 'static) {
        self.on_commit.get_or_init(|| Box::new(observer));
    }

    pub fn stats(&self) -> BatchStats {
        *self.stats.lock()
    }

    /// The work that has been committed since the last call.
    pub fn take_workload(&self) -> Workload {
        std::mem::take(&mut self.workload.lock())
    }

    /// Returns once a batch has changed a log or a cursor since the last call.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    pub fn has_waiting_receives(&self) -> bool {
        self.queues.lock().has_waiting_receives()
    }

    /// The groups that have waiting receives.
    pub fn waiting_groups(&self) -> Vec<WaitingGroup> {
        self.queues.lock().waiting_groups()
    }

    /// Replies to the waiting receives, and lets no later receive wait.
    pub fn drain(self: &Arc<Self>) {
        self.update(|queues| queues.drain(Instant::now()));
    }

    pub fn is_draining(&self) -> bool {
        self.queues.lock().is_draining()
    }

    /// Returns once no job is left.
    pub async fn wait_until_idle(&self) {
        while !self.queues.lock().is_idle() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Changes the queues, and starts every batch that can start afterwards.
    fn update<T>(self: &Arc<Self>, change: impl FnOnce(&mut Queues) -> T) -> T {
        let mut queues = self.queues.lock();
        let result = change(&mut queues);
        while queues.has_ready()
            && let Some(batch) = queues.next_batch(&self.storage.cached_catalog(), Instant::now())
        {
            self.storage.store.spawn(self.clone().run(batch));
        }
        result
    }

    async fn run(self: Arc<Self>, batch: Batch) {
        let started_at = Instant::now();
        // Catch a panic, so that a bug triggered by one job does not leave the other jobs without a
        // reply. The batch's transaction and the cursors that it took from the cache are dropped.
        let future = AssertUnwindSafe(batch_tx::run(&self.storage, &self.caches, &batch));
        let result = future.catch_unwind().await;
        let result =
            result.unwrap_or_else(|_| Err(StoreError::Refused("the round panicked".to_owned())));
        if let Ok(committed) = &result {
            self.record_commit(committed);
            self.workload.lock().record(&batch.jobs, started_at.elapsed());
            if let Some(observer) = self.on_commit.get().filter(|_| committed.has_changes) {
                let new_jobs = batch.jobs.iter().filter(|job| !job.has_waited());
                new_jobs.for_each(|job| observer(&job.target, &job.work));
            }
        }
        self.update(|queues| queues.finish(batch, result, Instant::now()));
    }

    fn record_commit(&self, committed: &CommittedBatch) {
        let BatchStats { batches, cost } = &mut *self.stats.lock();
        *batches += 1;
        cost.statements += committed.cost.statements;
        cost.rows += committed.cost.rows;
        cost.round_trips += committed.cost.round_trips;
        if committed.has_changes {
            self.changed.notify_one();
        }
    }
}

/// The reply that a caller of [`Dispatcher::submit`] waits for.
struct PendingReply<'a> {
    dispatcher: &'a Arc<Dispatcher>,
    target: Target,
    receiver: oneshot::Receiver<Result<JobResult, Problem>>,
}

impl Drop for PendingReply<'_> {
    /// Releases the messages of a reply that was sent but never read. `Queues` releases the
    /// messages of a reply that it cannot send. The channel is closed first, so that no reply can
    /// arrive between these two cases.
    fn drop(&mut self) {
        self.receiver.close();
        let Ok(Ok(result)) = self.receiver.try_recv() else { return };
        // Without a runtime, or with a full queue, the leases expire instead.
        if !result.messages.is_empty() && Handle::try_current().is_ok() {
            let job = release(self.target.clone(), &result.messages);
            let _ = self.dispatcher.update(|queues| queues.push(job));
        }
    }
}

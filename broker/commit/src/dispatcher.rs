//! Takes jobs, and runs the rounds that `Queues` makes of them.

use std::{
    panic::AssertUnwindSafe,
    sync::Arc,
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
    caches::CurrentCaches,
    job::{Answer, Job, Target, Work, footprint},
    queues::{Batch, Committed, Queues, overloaded, release},
    round,
    storage::Storage,
};

/// The memory that all waiting jobs may take, and the part of it that one target's may.
const WAITING_BYTES: usize = 256 << 20;
const TARGET_BYTES: usize = WAITING_BYTES / 8 * 7;

pub struct Dispatcher {
    storage: Arc<Storage>,
    caches: CurrentCaches,
    queues: Mutex<Queues>,
    room: Arc<Semaphore>,
    /// How many rounds have ended well, and what they have cost.
    done: Mutex<(u64, Cost)>,
    news: Notify,
}

impl Dispatcher {
    pub fn new(storage: Arc<Storage>) -> Arc<Self> {
        // On a server, a second round works while the first waits for the network or the disk.
        let merged_rounds = if storage.store.is_server() { 2 } else { 1 };
        Arc::new(Self {
            storage,
            caches: CurrentCaches::default(),
            queues: Mutex::new(Queues::new(merged_rounds, TARGET_BYTES)),
            room: Semaphore::new(WAITING_BYTES).into(),
            done: Mutex::default(),
            news: Notify::new(),
        })
    }

    /// Does `work` and returns once it is committed. Dropping the future does not undo it, but
    /// the messages that a dropped receive has leased are released.
    pub async fn submit(self: &Arc<Self>, target: Target, work: Work) -> Result<Answer, Problem> {
        let job = Job::new(target.clone(), work);
        let bytes = u32::try_from(footprint(job.weight, 1)).map_err(|_| overloaded())?;
        let room = self.room.clone().try_acquire_many_owned(bytes).map_err(|_| overloaded())?;
        let (sender, receiver) = oneshot::channel();
        self.update(|queues| queues.push(Job { reply: Some(sender), _room: Some(room), ..job }))?;
        let mut pending = PendingAnswer { dispatcher: self, target, receiver };
        (&mut pending.receiver)
            .await
            .map_err(|_| Problem::new(Code::OutcomeUnknown, "the broker has stopped; try again"))?
    }

    /// Has a target's due messages appended, or its lapsed leases taken back, without waiting.
    pub fn tend(self: &Arc<Self>, target: Target) {
        // A full queue means that rounds are coming anyway.
        let _ = self.update(|queues| queues.push(Job::new(target, Work::Tend)));
    }

    /// Gives the waiting receives of `groups` another round.
    pub fn stir(self: &Arc<Self>, groups: Vec<Name>) {
        self.update(|queues| groups.into_iter().for_each(|group| queues.stir(group)));
    }

    /// See [`Queues::tick`].
    pub fn tick(self: &Arc<Self>) {
        self.update(|queues| queues.tick(Instant::now()));
    }

    pub fn rounds(&self) -> (u64, Cost) {
        *self.done.lock()
    }

    /// Returns once a round has changed a log or a cursor since the last call.
    pub async fn news(&self) {
        self.news.notified().await;
    }

    pub fn has_waiting(&self) -> bool {
        self.queues.lock().has_waiting()
    }

    /// See [`Queues::waiting`].
    pub fn waiting(&self) -> Vec<(Name, Vec<Name>)> {
        self.queues.lock().waiting()
    }

    /// Answers the waiting receives, and lets no later one wait.
    pub fn drain(self: &Arc<Self>) {
        self.update(|queues| queues.drain(Instant::now()));
    }

    pub fn is_draining(&self) -> bool {
        self.queues.lock().is_draining()
    }

    /// Returns once no job is left.
    pub async fn idle(&self) {
        while !self.queues.lock().is_idle() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Changes the queues, and starts every round that then can start.
    fn update<T>(self: &Arc<Self>, change: impl FnOnce(&mut Queues) -> T) -> T {
        let mut queues = self.queues.lock();
        let result = change(&mut queues);
        while queues.has_ready()
            && let Some(batch) =
                queues.next_batch(&self.caches.audiences(&self.storage.cached_catalog()))
        {
            self.storage.store.spawn(self.clone().run(batch));
        }
        result
    }

    async fn run(self: Arc<Self>, batch: Batch) {
        // A bug that one job sets off must not leave the others unanswered. The round's
        // transaction and the cursors that it had taken are dropped with it.
        let round = AssertUnwindSafe(round::run(&self.storage, &self.caches, &batch.jobs));
        let result = round.catch_unwind().await;
        let result =
            result.unwrap_or_else(|_| Err(StoreError::Refused("the round panicked".to_owned())));
        if let Ok(committed) = &result {
            self.note(committed);
        }
        self.update(|queues| queues.finish(batch, result, Instant::now()));
    }

    fn note(&self, committed: &Committed) {
        let (rounds, cost) = &mut *self.done.lock();
        *rounds += 1;
        cost.statements += committed.cost.statements;
        cost.rows += committed.cost.rows;
        if committed.is_news {
            self.news.notify_one();
        }
    }
}

/// The answer that a caller of [`Dispatcher::submit`] waits for.
struct PendingAnswer<'a> {
    dispatcher: &'a Arc<Dispatcher>,
    target: Target,
    receiver: oneshot::Receiver<Result<Answer, Problem>>,
}

impl Drop for PendingAnswer<'_> {
    /// `Queues` releases the messages of an answer that it cannot send. This releases those of an
    /// answer that was sent and never read. Closing the channel first leaves no third case.
    fn drop(&mut self) {
        self.receiver.close();
        let Ok(Ok(answer)) = self.receiver.try_recv() else { return };
        // Without a runtime, or with a full queue, the leases lapse instead.
        if !answer.messages.is_empty() && Handle::try_current().is_ok() {
            let job = release(self.target.clone(), &answer.messages);
            let _ = self.dispatcher.update(|queues| queues.push(job));
        }
    }
}

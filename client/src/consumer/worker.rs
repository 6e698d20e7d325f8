//! The loop that moves messages from the broker through the handlers, and their outcomes back.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use rowmq_api::{Delivery, Receipt, Received, Span};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until, timeout_at},
};

use super::{
    batch::{self, BatchFailure},
    failure::Failure,
    prefetch::PrefetchWindow,
    schedule::{AttemptTimer, BatchPolicy, HandlerBatch, Schedule, StartedMessage},
    session::{Extended, Session},
    settle::SettleBuffer,
};
use crate::Error;

type Handling = BoxFuture<'static, Result<(), BatchFailure>>;
pub type Handler = Arc<dyn Fn(Vec<Delivery>) -> Handling + Send + Sync>;

#[derive(Clone, Copy)]
pub struct Limits {
    pub concurrency: usize,
    pub batch_policy: BatchPolicy,
    /// How long running handlers may continue after a stop.
    pub grace: Duration,
    /// The consumer stops after this long without a message.
    pub idle: Option<Duration>,
}

struct Handled {
    messages: Vec<StartedMessage>,
    timer: Option<AttemptTimer>,
    result: Result<(), BatchFailure>,
}

enum Reply {
    Received(Result<Received, Error>),
    Settled(Vec<Receipt>, Result<(), Error>),
    Extended(Option<Extended>),
}

pub struct Worker<'a> {
    session: &'a Session,
    handler: Handler,
    limits: Limits,
    schedule: Schedule,
    prefetch: PrefetchWindow,
    settle_buffer: SettleBuffer,
    running: JoinSet<Handled>,
    requests: FuturesUnordered<BoxFuture<'a, Reply>>,
    receiving: bool,
    settling: bool,
    /// The length of the latest lease. Extensions ask for this length.
    lease: Span,
    extend_at: Option<Instant>,
    /// When the handlers that still run after a stop are cancelled.
    cancel_at: Option<Instant>,
    /// Since when the consumer has held no message. It is `None` if messages were held when the
    /// latest receive began.
    idle_since: Option<Instant>,
    error: Option<Error>,
    /// The time, read once in each iteration. A message that arrives for an idle handler therefore
    /// starts before it can become overdue.
    now: Instant,
}

impl<'a> Worker<'a> {
    pub fn new(session: &'a Session, handler: Handler, limits: Limits) -> Self {
        Self {
            session,
            handler,
            limits,
            schedule: Schedule::default(),
            prefetch: PrefetchWindow::new(session.receive.max as usize),
            settle_buffer: SettleBuffer::default(),
            running: JoinSet::new(),
            requests: FuturesUnordered::new(),
            receiving: false,
            settling: false,
            lease: Span::from_secs(30),
            extend_at: None,
            cancel_at: None,
            idle_since: None,
            error: None,
            now: Instant::now(),
        }
    }

    /// Runs until `shutdown` or a fatal error, and then until every leased message is settled.
    pub async fn run(mut self, mut shutdown: BoxFuture<'_, ()>) -> Result<(), Error> {
        loop {
            // Check before handlers start, so that no handler starts after a handler has requested
            // the shutdown.
            if !self.is_stopping() && (&mut shutdown).now_or_never().is_some() {
                self.stop();
            }
            self.advance();
            if self.is_stopping() && self.running.is_empty() && !self.receiving && !self.settling {
                return self.error.map_or(Ok(()), Err);
            }
            let (wake_at, mut reply) = (self.wake_at(), None);
            tokio::select! {
                () = &mut shutdown, if !self.is_stopping() => self.stop(),
                Some(next) = self.requests.next() => reply = Some(next),
                Some(joined) = self.running.join_next() => {
                    // A join fails only for a cancelled task. The deregistration releases that
                    // task's messages.
                    if let Ok(handled) = joined {
                        self.on_handled(handled);
                    }
                }
                () = at(wake_at) => {}
                () = at(self.extend_at) => self.extend(),
                () = at(self.cancel_at) => {
                    self.cancel_at = None;
                    self.running.abort_all();
                }
            }
            self.now = Instant::now();
            if let Some(reply) = reply {
                self.on_reply(reply);
            }
        }
    }

    /// The next time at which a batch is due to start, or a waiting message becomes overdue.
    fn wake_at(&self) -> Option<Instant> {
        let may_start = self.idle_handlers() > 0 && !self.is_stopping();
        let due = may_start.then(|| self.schedule.due_at(self.limits.batch_policy)).flatten();
        due.into_iter().chain(self.schedule.next_overdue_at()).min()
    }

    fn idle_handlers(&self) -> usize {
        self.limits.concurrency - self.running.len()
    }

    /// Starts handlers, then a settle request, then a receive. The receive comes last, because it
    /// depends on how many handlers are still idle.
    fn advance(&mut self) {
        let session = self.session;
        if !self.is_stopping() {
            self.start_handlers();
        } else if !self.receiving {
            // Wait for the running receive to end first. Otherwise the broker would deliver the
            // released messages to that receive.
            self.schedule.clear();
        }
        self.prefetch.shrink(self.schedule.abandon_overdue(self.now));
        self.settle_buffer.release(self.schedule.take_abandoned());
        if !self.settling && self.settle_buffer.len() > 0 {
            self.settling = true;
            let settle = session.settle(std::mem::take(&mut self.settle_buffer));
            self.requests.push(settle.map(|(all, outcome)| Reply::Settled(all, outcome)).boxed());
        }
        if self.wants_more() {
            self.receiving = true;
            let holds_nothing = self.running.is_empty() && self.schedule.held().len() == 0;
            self.idle_since = holds_nothing.then(|| self.idle_since.unwrap_or_else(Instant::now));
            let max = self.prefetch.wanted(self.idle_handlers(), self.limits.batch_policy.size);
            self.requests.push(session.receive(max).map(Reply::Received).boxed());
        }
    }

    /// Whether to start a receive. Receiving only while a handler is idle leaves the backlog to
    /// other consumers, but still fetches other keys when a whole batch has one key. Each handler
    /// causes at most one batch, which bounds the number of leased messages.
    fn wants_more(&self) -> bool {
        let has_idle_handler = self.idle_handlers() > 0;
        let acks_keep_up = self.settle_buffer.len() <= self.session.receive.max as usize;
        // An empty reply does not prove that the group is idle while an ack that unblocks a key is
        // still being sent.
        let idle_is_unproven =
            self.limits.idle.is_some() && self.running.is_empty() && self.settling;
        has_idle_handler
            && acks_keep_up
            && !idle_is_unproven
            && !self.receiving
            && !self.is_stopping()
    }

    fn start_handlers(&mut self) {
        while self.idle_handlers() > 0
            && let Some(batch) = self.schedule.start(self.limits.batch_policy, self.now)
        {
            self.running.spawn(handle(self.handler.clone(), batch));
        }
    }

    fn on_handled(&mut self, Handled { messages, timer, result }: Handled) {
        if let Err(failure) = &result {
            tracing::debug!(group = %self.session.group, ?failure, "a handler failed");
        }
        match timer {
            Some(timer) if timer.is_prompt(Instant::now()) => self.prefetch.grow(messages.len()),
            Some(_) => self.prefetch.shrink(messages.len()),
            None => {}
        }
        let outcomes = batch::outcomes(&messages, result);
        self.schedule.finished(&messages, &outcomes);
        for (message, outcome) in messages.into_iter().zip(outcomes) {
            self.settle_buffer.add(message.receipt, outcome);
        }
    }

    fn on_reply(&mut self, reply: Reply) {
        let outcome = match reply {
            Reply::Received(received) => {
                self.receiving = false;
                received.map(|received| self.on_received(received))
            }
            Reply::Settled(receipts, outcome) => {
                self.settling = false;
                self.schedule.settled(&receipts);
                outcome
            }
            Reply::Extended(Some(Extended { asked, stale, until })) => {
                return self.schedule.extended(&asked, stale, until);
            }
            Reply::Extended(None) => return,
        };
        if let Err(error) = outcome {
            self.error.get_or_insert(error);
            self.stop();
        }
    }

    fn on_received(&mut self, received: Received) {
        if !received.messages.is_empty() {
            self.idle_since = None;
        }
        if let (Some(since), Some(limit)) = (self.idle_since, self.limits.idle)
            && since.elapsed() >= limit
        {
            self.stop();
        }
        self.lease = received.lease.unwrap_or(self.lease);
        self.prefetch.received(&received.messages);
        self.schedule.add(received.messages, self.now, self.lease.duration());
        self.plan_extension();
    }

    /// Extends three times in each lease, so that one extension may fail.
    fn plan_extension(&mut self) {
        let due = Instant::now() + self.lease.duration() / 3;
        self.extend_at = Some(self.extend_at.map_or(due, |planned| planned.min(due)));
    }

    fn extend(&mut self) {
        self.extend_at = None;
        if self.schedule.held().len() > 0 {
            let extend = self.session.extend(self.schedule.held().cloned().collect(), self.lease);
            self.requests.push(extend.map(Reply::Extended).boxed());
            self.plan_extension();
        }
    }

    fn stop(&mut self) {
        if !self.is_stopping() {
            self.session.stopping.cancel();
            self.cancel_at = Instant::now().checked_add(self.limits.grace);
        }
    }

    fn is_stopping(&self) -> bool {
        self.session.stopping.is_cancelled()
    }
}

/// Runs the handler. A panic or a timeout becomes a failure, and a timeout drops the handler's
/// future.
async fn handle(
    handler: Handler,
    HandlerBatch { started, deliveries, timer }: HandlerBatch,
) -> Handled {
    // Call the handler inside the async block, so that a panic before its first await is caught
    // too.
    let handling = AssertUnwindSafe(async move { handler(deliveries).await }).catch_unwind();
    let handling = handling
        .map(|caught| caught.unwrap_or_else(|panic| Err(Failure::of_panic(&*panic).into())));
    let result = match timer {
        Some(timer) => timeout_at(timer.cancel_at(), handling).await.unwrap_or_else(|_| {
            Err(format!("the handler timed out after {}", Span::from(timer.timeout)).into())
        }),
        None => handling.await,
    };
    Handled { messages: started, timer, result }
}

async fn at(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}

//! The loop that moves messages from the broker through the handlers, and their outcomes back.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use rowmq_api::{Delivery, Receipt, Received, Span};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until, timeout_at},
};

use super::{
    appetite::Appetite,
    batch::{self, BatchFailure},
    failure::Failure,
    link::{Extended, Link},
    outbox::Outbox,
    schedule::{Clock, Job, Portion, Schedule, Started},
};
use crate::Error;

type Handling = BoxFuture<'static, Result<(), BatchFailure>>;
pub type Handler = Arc<dyn Fn(Vec<Delivery>) -> Handling + Send + Sync>;

#[derive(Clone, Copy)]
pub struct Limits {
    pub concurrency: usize,
    pub portion: Portion,
    /// How long running handlers get after a stop.
    pub grace: Duration,
    /// How long without a message is a reason to stop.
    pub idle: Option<Duration>,
}

struct Handled {
    messages: Vec<Started>,
    clock: Option<Clock>,
    answer: Result<(), BatchFailure>,
}

enum Answer {
    Received(Result<Received, Error>),
    Settled(Vec<Receipt>, Result<(), Error>),
    Extended(Option<Extended>),
}

pub struct Worker<'a> {
    link: &'a Link,
    handler: Handler,
    limits: Limits,
    schedule: Schedule,
    appetite: Appetite,
    outbox: Outbox,
    running: JoinSet<Handled>,
    requests: FuturesUnordered<BoxFuture<'a, Answer>>,
    receiving: bool,
    settling: bool,
    /// The length of the latest lease, which extensions ask for again.
    lease: Span,
    extend_at: Option<Instant>,
    /// When the handlers that still run after a stop are cancelled.
    cancel_at: Option<Instant>,
    /// Since when nothing has been held, if that was so when the latest receive began.
    idle_since: Option<Instant>,
    error: Option<Error>,
    /// Read once for each turn, so that a message is never too old for a handler that was idle.
    now: Instant,
}

impl<'a> Worker<'a> {
    pub fn new(link: &'a Link, handler: Handler, limits: Limits) -> Self {
        Self {
            link,
            handler,
            limits,
            schedule: Schedule::default(),
            appetite: Appetite::new(link.receive.max as usize),
            outbox: Outbox::default(),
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

    /// Runs until `shutdown` or a fatal error, and then until everything held is settled.
    pub async fn run(mut self, mut shutdown: BoxFuture<'_, ()>) -> Result<(), Error> {
        loop {
            // Checked here too, so that a handler that asks for the shutdown is the last to start.
            if !self.is_stopping() && (&mut shutdown).now_or_never().is_some() {
                self.stop();
            }
            self.advance();
            if self.is_stopping() && self.running.is_empty() && !self.receiving && !self.settling {
                return self.error.map_or(Ok(()), Err);
            }
            let (wake_at, mut answered) = (self.wake_at(), None);
            tokio::select! {
                () = &mut shutdown, if !self.is_stopping() => self.stop(),
                Some(answer) = self.requests.next() => answered = Some(answer),
                Some(joined) = self.running.join_next() => {
                    // A task fails to join only if it was cancelled; deregistering releases it.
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
            if let Some(answer) = answered {
                self.on_answer(answer);
            }
        }
    }

    /// When a batch has waited long enough to start, or a message too long.
    fn wake_at(&self) -> Option<Instant> {
        let may_start = self.idle_handlers() > 0 && !self.is_stopping();
        let due = may_start.then(|| self.schedule.due_at(self.limits.portion)).flatten();
        due.into_iter().chain(self.schedule.review_at()).min()
    }

    fn idle_handlers(&self) -> usize {
        self.limits.concurrency - self.running.len()
    }

    /// Starts whatever can start: handlers, then the report of outcomes, then a receive.
    fn advance(&mut self) {
        let link = self.link;
        if !self.is_stopping() {
            self.start_handlers();
        } else if !self.receiving {
            // Not sooner, or the release would hand the messages to this consumer's own poll.
            self.schedule.clear();
        }
        self.appetite.late(self.schedule.abandon_overdue(self.now));
        self.outbox.release(self.schedule.take_abandoned());
        if !self.settling && self.outbox.len() > 0 {
            self.settling = true;
            let settle = link.settle(std::mem::take(&mut self.outbox));
            self.requests.push(settle.map(|(all, outcome)| Answer::Settled(all, outcome)).boxed());
        }
        if self.wants_more() {
            self.receiving = true;
            let holds_nothing = self.running.is_empty() && self.schedule.held().len() == 0;
            self.idle_since = holds_nothing.then(|| self.idle_since.unwrap_or_else(Instant::now));
            let max = self.appetite.wanted(self.idle_handlers(), self.limits.portion.size);
            self.requests.push(link.receive(max).map(Answer::Received).boxed());
        }
    }

    /// Receiving only for an idle handler leaves the backlog to other consumers, and yet a batch
    /// that is all of one key does not keep the other keys out. Each handler accounts for at most
    /// one batch, which bounds what is held.
    fn wants_more(&self) -> bool {
        let has_idle_handler = self.idle_handlers() > 0;
        let acks_keep_up = self.outbox.len() <= self.link.receive.max as usize;
        // An empty answer proves nothing while an ack that frees a key is on its way.
        let inconclusive = self.limits.idle.is_some() && self.running.is_empty() && self.settling;
        has_idle_handler && acks_keep_up && !inconclusive && !self.receiving && !self.is_stopping()
    }

    fn start_handlers(&mut self) {
        while self.idle_handlers() > 0
            && let Some(job) = self.schedule.start(self.limits.portion, self.now)
        {
            self.running.spawn(handle(self.handler.clone(), job));
        }
    }

    fn on_handled(&mut self, Handled { messages, clock, answer }: Handled) {
        if let Err(failure) = &answer {
            tracing::debug!(group = %self.link.group, ?failure, "a handler failed");
        }
        match clock {
            Some(clock) if clock.is_prompt(Instant::now()) => self.appetite.prompt(messages.len()),
            Some(_) => self.appetite.late(messages.len()),
            None => {}
        }
        let outcomes = batch::outcomes(&messages, answer);
        self.schedule.finished(&messages, &outcomes);
        for (message, outcome) in messages.into_iter().zip(outcomes) {
            self.outbox.add(message.receipt, outcome);
        }
    }

    fn on_answer(&mut self, answer: Answer) {
        let outcome = match answer {
            Answer::Received(received) => {
                self.receiving = false;
                received.map(|received| self.hold(received))
            }
            Answer::Settled(receipts, outcome) => {
                self.settling = false;
                self.schedule.settled(&receipts);
                outcome
            }
            Answer::Extended(Some(Extended { asked, stale, until })) => {
                return self.schedule.extended(&asked, stale, until);
            }
            Answer::Extended(None) => return,
        };
        if let Err(error) = outcome {
            self.error.get_or_insert(error);
            self.stop();
        }
    }

    fn hold(&mut self, received: Received) {
        if !received.messages.is_empty() {
            self.idle_since = None;
        }
        if let (Some(since), Some(limit)) = (self.idle_since, self.limits.idle)
            && since.elapsed() >= limit
        {
            self.stop();
        }
        self.lease = received.lease.unwrap_or(self.lease);
        self.appetite.received(&received.messages);
        self.schedule.add(received.messages, self.now, self.lease.duration());
        self.plan_extension();
    }

    /// Three extensions per lease leave time for one to fail.
    fn plan_extension(&mut self) {
        let due = Instant::now() + self.lease.duration() / 3;
        self.extend_at = Some(self.extend_at.map_or(due, |planned| planned.min(due)));
    }

    fn extend(&mut self) {
        self.extend_at = None;
        if self.schedule.held().len() > 0 {
            let extend = self.link.extend(self.schedule.held().cloned().collect(), self.lease);
            self.requests.push(extend.map(Answer::Extended).boxed());
            self.plan_extension();
        }
    }

    fn stop(&mut self) {
        if !self.is_stopping() {
            self.link.stopping.cancel();
            self.cancel_at = Instant::now().checked_add(self.limits.grace);
        }
    }

    fn is_stopping(&self) -> bool {
        self.link.stopping.is_cancelled()
    }
}

/// Turns a panic or the end of the timeout, which drops the handler's future, into a failure.
async fn handle(handler: Handler, Job { started, deliveries, clock }: Job) -> Handled {
    // Called inside the block, so that a panic before its first await is caught too.
    let handling = AssertUnwindSafe(async move { handler(deliveries).await }).catch_unwind();
    let handling = handling
        .map(|caught| caught.unwrap_or_else(|panic| Err(Failure::of_panic(&*panic).into())));
    let answer = match clock {
        Some(clock) => timeout_at(clock.cancel_at(), handling).await.unwrap_or_else(|_| {
            Err(format!("the handler timed out after {}", Span::from(clock.timeout)).into())
        }),
        None => handling.await,
    };
    Handled { messages: started, clock, answer }
}

async fn at(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}

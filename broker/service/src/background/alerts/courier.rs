//! Sends the stored notices of one route. Each route has a courier, so none waits for another.
//!
//! The database holds the time before which nothing may be sent on a route. A broker moves that
//! time ahead before it sends and again afterwards, so the pace holds however many brokers run.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use rowmq_commit::{Result, transact};
use rowmq_engine::Millis;
use rowmq_store::NoticeRow;

use crate::{
    alerts::channels::{Limits, Unsent},
    background::{Chore, Pace},
    broker::Broker,
};

const SEND_TIME: Duration = Duration::from_secs(10);
/// What a broker has taken is free again after this, in case the broker dies with it.
const CLAIM: Millis = 30_000;
const ATTEMPTS: i64 = 20;
const LONGEST_WAIT: Millis = 600_000;
/// A longer `Retry-After` counts as this much, so that one wrong answer cannot silence a channel.
const LONGEST_HOLD: Millis = 3_600_000;
/// How soon a held route is looked at again, as the broker that is sending may free it early.
const RECHECK: Millis = 3000;

pub(super) struct Courier {
    pub route: String,
    is_called: AtomicBool,
}

enum Claim {
    NothingDue,
    HeldFor(Millis),
    /// Notices for one recipient. They and the route are this broker's until `until`.
    Taken {
        notices: Vec<NoticeRow>,
        until: Millis,
    },
}

impl Chore for Courier {
    const NAME: &str = "notices";
    const PAUSE: Duration = Duration::from_millis(100);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        if !self.is_called.swap(false, Ordering::Relaxed) {
            return Ok(Pace::Rest);
        }
        let limits = broker.channels.limits(&self.route);
        let pause = match self.claim(broker, limits).await? {
            Claim::NothingDue => return Ok(Pace::Rest),
            Claim::HeldFor(time) => time,
            Claim::Taken { notices, until } => self.send(broker, &notices, until, limits).await?,
        };
        self.call();
        Ok(Pace::Wait(Duration::from_millis(pause.min(RECHECK).unsigned_abs())))
    }
}

impl Courier {
    pub fn new(route: String) -> Self {
        Self { route, is_called: AtomicBool::new(false) }
    }

    /// Says that a notice is due. Until then the courier leaves the database alone.
    pub fn call(&self) {
        self.is_called.store(true, Ordering::Relaxed);
    }

    async fn claim(&self, broker: &Broker, limits: Limits) -> Result<Claim> {
        transact!(broker.storage, |tx| {
            let free_at = tx.lock_route(&self.route).await?;
            let now = tx.moment().await?.now;
            let due = tx.due_notices(&self.route, now).await?;
            if due.is_empty() {
                return Ok(Claim::NothingDue);
            }
            // A time beyond any hold was written before the clock was set back.
            if (1..=LONGEST_HOLD).contains(&(free_at - now)) {
                return Ok(Claim::HeldFor(free_at - now));
            }
            let (count, until) = (limits.fitting(&due), now + CLAIM);
            let mut notices = Vec::new();
            for mut notice in due.into_iter().take(count) {
                notice.attempts += 1;
                if tx.postpone_notice(&notice, until).await? {
                    notices.push(NoticeRow { due_at: until, ..notice });
                }
            }
            if notices.is_empty() {
                return Ok(Claim::NothingDue);
            }
            tx.hold_route(&self.route, until).await?;
            Ok(Claim::Taken { notices, until })
        })
        .await
    }

    /// Gives the pause that the route needs afterwards.
    async fn send(
        &self,
        broker: &Broker,
        rows: &[NoticeRow],
        claimed_until: Millis,
        limits: Limits,
    ) -> Result<Millis> {
        let sent = tokio::time::timeout(SEND_TIME, broker.channels.send(rows)).await;
        let sent = sent.unwrap_or_else(|_| Err(format!("no answer within {SEND_TIME:?}").into()));
        let backoff = wait_after(rows.iter().map(|row| row.attempts).max().unwrap_or(1));
        let pause = pause_after(sent.as_ref().err(), backoff).max(limits.gap);
        let is_finished = |row: &NoticeRow| sent.is_ok() || row.attempts >= ATTEMPTS;
        let noted = transact!(broker.storage, |tx| {
            let free_at = tx.lock_route(&self.route).await?;
            let now = tx.moment().await?.now;
            // If the claim has run out, the hold of another broker stays.
            let others = if free_at == claimed_until { 0 } else { free_at };
            tx.hold_route(&self.route, others.max(now + pause)).await?;
            for row in rows {
                if is_finished(row) {
                    tx.delete_notice(row).await?;
                } else {
                    tx.postpone_notice(row, now + backoff.max(pause)).await?;
                }
            }
            Ok(pause)
        })
        .await;
        if let Err(Unsent { reason: error, .. }) = &sent {
            for row @ NoticeRow { incident, recipient, attempts, .. } in rows {
                if is_finished(row) {
                    tracing::error!(incident, recipient, error, "a notice is given up");
                } else {
                    tracing::warn!(incident, recipient, attempts, error, "a notice was not sent");
                }
            }
        }
        noted
    }
}

/// Doubles from one second.
fn wait_after(attempts: i64) -> Millis {
    LONGEST_WAIT.min(500 << attempts.clamp(1, 20))
}

/// How long the receiver wants nothing at all. Any other failure may be one notice's own.
fn pause_after(failure: Option<&Unsent>, backoff: Millis) -> Millis {
    match failure {
        Some(Unsent { retry_after: Some(time), .. }) => (*time).min(LONGEST_HOLD),
        Some(Unsent { is_throttled: true, .. }) => backoff,
        _ => 0,
    }
}

//! Sends the stored notices of one route. Each route has its own sender, so a slow route delays no
//! other route.
//!
//! The database stores the time before which nothing may be sent on a route. A broker moves that
//! time ahead before it sends, and sets it again afterwards. So the rate limit holds for any number
//! of brokers, and no transaction is open during a send.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use rowmq_alerts::channels::{RouteLimits, SendError};
use rowmq_api::Span;
use rowmq_commit::{Result, transact};
use rowmq_engine::Millis;
use rowmq_store::NoticeRow;

use crate::{
    background::{BackgroundJob, NextStep},
    broker::Broker,
};

const SEND_TIMEOUT: Duration = Duration::from_secs(10);
/// A claim on a route and its notices ends after this time, in case the broker crashes.
const CLAIM_TIMEOUT: Span = Span::from_secs(30);
const MAX_ATTEMPTS: i64 = 20;
const MAX_BACKOFF: Span = Span::from_secs(600);
/// The maximum for `Retry-After`, so that one wrong response cannot silence a channel.
const MAX_HOLD: Span = Span::from_secs(3600);
/// How soon a blocked route is checked again, because the sending broker may free it early.
const RECHECK_INTERVAL: Span = Span::from_secs(3);

pub(super) struct NoticeSender {
    pub route: String,
    is_woken: AtomicBool,
}

enum Claim {
    NothingDue,
    HeldFor(Span),
    /// Notices for one recipient. This broker has claimed them and the route until `until`.
    Taken {
        notices: Vec<NoticeRow>,
        until: Millis,
    },
}

impl BackgroundJob for NoticeSender {
    const NAME: &str = "notices";
    const INTERVAL: Duration = Duration::from_millis(100);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        if !self.is_woken.swap(false, Ordering::Relaxed) {
            return Ok(NextStep::AfterInterval);
        }
        let limits = broker.channels.limits(&self.route);
        let pause = match self.claim(broker, limits).await? {
            Claim::NothingDue => return Ok(NextStep::AfterInterval),
            Claim::HeldFor(time) => time,
            Claim::Taken { notices, until } => self.send(broker, &notices, until, limits).await?,
        };
        self.wake();
        Ok(NextStep::After(pause.min(RECHECK_INTERVAL).duration()))
    }
}

impl NoticeSender {
    pub fn new(route: String) -> Self {
        Self { route, is_woken: AtomicBool::new(false) }
    }

    /// Tells the sender that a notice is due. Until then the sender runs no statement.
    pub fn wake(&self) {
        self.is_woken.store(true, Ordering::Relaxed);
    }

    async fn claim(&self, broker: &Broker, limits: RouteLimits) -> Result<Claim> {
        transact!(broker.storage, |tx| {
            // The lock on the route lets only one broker claim it. The clock is read after the wait
            // for the lock.
            let free_at = tx.lock_route_hold(&self.route).await?;
            let now = tx.read_clock().await?.now;
            let due = tx.list_due_notices(&self.route, now).await?;
            if due.is_empty() {
                return Ok(Claim::NothingDue);
            }
            // A time beyond the longest hold was written before the clock stepped back, and is
            // ignored.
            if now < free_at && free_at <= now + MAX_HOLD {
                return Ok(Claim::HeldFor(free_at.since(now)));
            }
            let (count, until) = (limits.fitting(&due), now + CLAIM_TIMEOUT);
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
            tx.upsert_route_hold(&self.route, until).await?;
            Ok(Claim::Taken { notices, until })
        })
        .await
    }

    /// Sends claimed notices and records the result. Returns the pause that the route needs
    /// afterwards.
    async fn send(
        &self,
        broker: &Broker,
        rows: &[NoticeRow],
        claimed_until: Millis,
        limits: RouteLimits,
    ) -> Result<Span> {
        let sent = tokio::time::timeout(SEND_TIMEOUT, broker.channels.send(rows)).await;
        let sent =
            sent.unwrap_or_else(|_| Err(format!("no answer within {SEND_TIMEOUT:?}").into()));
        let backoff = backoff_after(rows.iter().map(|row| row.attempts).max().unwrap_or(1));
        let pause = pause_after(sent.as_ref().err(), backoff).max(limits.gap);
        let is_finished = |row: &NoticeRow| sent.is_ok() || row.attempts >= MAX_ATTEMPTS;
        let recorded = transact!(broker.storage, |tx| {
            let free_at = tx.lock_route_hold(&self.route).await?;
            let now = tx.read_clock().await?.now;
            // If this broker's claim has expired and another broker holds the route, keep that
            // hold.
            let others = if free_at == claimed_until { Millis(0) } else { free_at };
            tx.upsert_route_hold(&self.route, others.max(now + pause)).await?;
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
        if let Err(SendError { reason: error, .. }) = &sent {
            for row @ NoticeRow { incident, recipient, attempts, .. } in rows {
                if is_finished(row) {
                    tracing::error!(incident, recipient, error, "a notice is given up");
                } else {
                    tracing::warn!(incident, recipient, attempts, error, "a notice was not sent");
                }
            }
        }
        recorded
    }
}

/// The backoff before a notice is sent again. It starts at one second and doubles.
fn backoff_after(attempts: i64) -> Span {
    MAX_BACKOFF.min(Span::from_millis(500 << attempts.clamp(1, 20)))
}

/// Returns how long the whole route must pause. Only throttling pauses it, because any other error
/// may concern a single notice.
fn pause_after(failure: Option<&SendError>, backoff: Span) -> Span {
    match failure {
        Some(SendError { retry_after: Some(time), .. }) => (*time).min(MAX_HOLD),
        Some(SendError { is_throttled: true, .. }) => backoff,
        _ => Span::ZERO,
    }
}

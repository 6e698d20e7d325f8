//! Sends the stored notices of one route. Each route has a courier, so none waits for another.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use rowmq_engine::Millis;
use rowmq_store::NoticeRow;

use crate::{
    background::{Chore, Pace},
    failure::Result,
    service::Broker,
    storage::transact,
};

const SEND_TIME: Duration = Duration::from_secs(10);
/// A notice that a broker has taken is due again after this, in case the broker dies with it.
const CLAIM: Millis = 30_000;
const ATTEMPTS: i64 = 20;
const LONGEST_WAIT: Millis = 600_000;

pub(super) struct Courier {
    pub route: String,
    is_called: AtomicBool,
}

impl Chore for Courier {
    const NAME: &str = "notices";
    const PAUSE: Duration = Duration::from_millis(100);

    async fn step(&self, broker: &Broker) -> Result<Pace> {
        if !self.is_called.swap(false, Ordering::Relaxed) {
            return Ok(Pace::Rest);
        }
        let Some(notice) = self.claim(broker).await? else { return Ok(Pace::Rest) };
        self.call();
        let sending = broker.channels.send(&notice.recipient, &notice.notice);
        let sent = tokio::time::timeout(SEND_TIME, sending).await;
        let sent = sent.unwrap_or_else(|_| Err(format!("no answer within {SEND_TIME:?}")));
        let NoticeRow { incident, recipient, attempts, .. } = &notice;
        let is_finished = sent.is_ok() || *attempts >= ATTEMPTS;
        let noted = transact!(broker.storage, |tx| {
            if is_finished {
                tx.delete_notice(&notice).await?;
            } else {
                let now = tx.moment().await?.now;
                tx.postpone_notice(&notice, now + wait_after(*attempts)).await?;
            }
            Ok(Pace::Hurry)
        })
        .await;
        match sent {
            Ok(()) => {}
            Err(error) if is_finished => {
                tracing::error!(incident, recipient, error, "a notice is given up")
            }
            Err(error) => {
                tracing::warn!(incident, recipient, attempts, error, "a notice was not sent")
            }
        }
        noted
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

    async fn claim(&self, broker: &Broker) -> Result<Option<NoticeRow>> {
        transact!(broker.storage, |tx| {
            let now = tx.moment().await?.now;
            let Some(mut notice) = tx.next_notice(&self.route, now).await? else { return Ok(None) };
            notice.attempts += 1;
            let is_taken = tx.postpone_notice(&notice, now + CLAIM).await?;
            Ok(is_taken.then_some(NoticeRow { due_at: now + CLAIM, ..notice }))
        })
        .await
    }
}

/// Doubles from one second.
fn wait_after(attempts: i64) -> Millis {
    LONGEST_WAIT.min(500 << attempts.clamp(1, 20))
}

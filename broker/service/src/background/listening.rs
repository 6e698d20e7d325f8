//! Records until when some broker was listening for consumers. A registration expires only in time
//! that this record covers, so that an outage of the brokers or the database expires no consumer.
//!
//! Each broker knows since when it has reached the database without an interruption. If the shared
//! record ends before that time, and no other broker extends it, then no broker was listening in
//! between.

use std::time::Duration;

use parking_lot::Mutex;
use rowmq_api::Span;
use rowmq_commit::{Result, transact};
use rowmq_engine::Millis;

use super::{BackgroundJob, NextStep};
use crate::broker::Broker;

/// A longer gap between two readings of the database's clock is an interruption.
const MAX_GAP: Span = Span::from_secs(5);
/// Only this much of a gap counts as listening at once, and the rest is added gradually. A gap
/// below [`MAX_GAP`] is not an interruption, because a slow database would then keep every
/// registration for ever.
const COUNTED_GAP: Span = Span::from_millis(400);
/// The furthest that the counted time may fall behind the clock.
const MAX_LAG: Span = Span::from_millis(2 * MAX_GAP.millis());
/// How often the record and the registrations are read, unless a registration expires sooner.
const READ_EVERY: Span = Span::from_secs(1);
/// How often the record is extended while consumers are registered and no registration expires.
const RECORD_EVERY: Span = Span::from_secs(5);
/// How long a broker waits after an interruption for another broker to record that it was
/// listening.
const WAIT_FOR_OTHERS: Span = Span::from_millis(RECORD_EVERY.millis() + 2 * READ_EVERY.millis());

/// The period in which this broker has reached the database without an interruption.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct ListeningPeriod {
    since: Millis,
    now: Millis,
    /// The broker counts as listening up to this time. After a stall, this time lags behind `now`.
    until: Millis,
    /// When the record must next be read.
    read_at: Millis,
}

impl ListeningPeriod {
    /// Extends `earlier` to `now`, or starts a new period after an interruption. A jump of the
    /// clock in either direction is also an interruption.
    fn continued(earlier: Option<Self>, now: Millis) -> Self {
        match earlier.filter(|it| (it.now..=it.now + MAX_GAP).contains(&now)) {
            Some(earlier) => {
                // Count a quarter more than has passed, so that `until` catches up after a stall.
                let gap = now.since(earlier.now).min(COUNTED_GAP);
                let counted = Span::from_millis(gap.millis() * 5 / 4);
                let until = (earlier.until + counted).clamp(now - MAX_LAG, now);
                Self { now, until, ..earlier }
            }
            None => Self { since: now, now, until: now, read_at: now },
        }
    }

    /// Whether the record, which ends at `recorded`, must be written. `next_end` is the first
    /// expiry of a registration after `recorded`.
    fn must_record(self, recorded: Millis, next_end: Option<Millis>) -> bool {
        let Self { since, now, until, .. } = self;
        match next_end {
            // The clock has stepped back, or another broker has written since this broker read the
            // clock.
            _ if recorded > now + READ_EVERY => true,
            None => recorded < since,
            Some(_) if recorded < since => until.since(since) >= WAIT_FOR_OTHERS,
            Some(end) => end <= until || until.since(recorded) >= RECORD_EVERY,
        }
    }
}

#[derive(Default)]
pub(super) struct ListeningRecorder {
    period: Mutex<Option<ListeningPeriod>>,
}

impl BackgroundJob for ListeningRecorder {
    const NAME: &str = "listening";
    const INTERVAL: Duration = Duration::from_millis(250);

    async fn step(&self, broker: &Broker) -> Result<NextStep> {
        // The period is put back only on success, so a failed step counts as an interruption.
        let earlier = self.period.lock().take();
        // A draining broker accepts no connections, so it is not listening.
        if broker.dispatcher.is_draining() {
            return Ok(NextStep::AfterInterval);
        }
        let mut session = broker.storage.store.read().await?;
        let now = session.read_clock().await?.now;
        let mut period = ListeningPeriod::continued(earlier, now);
        if now >= period.read_at {
            let recorded = session.get_listened_until().await?;
            let next_end = session.get_next_consumer_expiry(recorded).await?;
            drop(session);
            let next_end_ahead = next_end.filter(|end| *end > now);
            period.read_at = next_end_ahead.unwrap_or(Millis::NEVER).min(now + READ_EVERY);
            if period.must_record(recorded, next_end) {
                record(broker, period).await?;
            }
        }
        *self.period.lock() = Some(period);
        Ok(NextStep::AfterInterval)
    }
}

async fn record(broker: &Broker, period: ListeningPeriod) -> Result<()> {
    transact!(broker.storage, |tx| {
        let recorded = tx.lock_listened_until().await?;
        let now = tx.read_clock().await?.now;
        if recorded > now {
            tx.shorten_consumer_extensions(now).await?;
            return Ok(tx.upsert_listened_until(now).await?);
        }
        if recorded < period.since {
            tx.extend_consumers(recorded, period.since).await?;
        }
        // Do not record `now`, because there may have been an interruption during the wait for the
        // lock.
        Ok(tx.upsert_listened_until(recorded.max(period.until)).await?)
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    fn period(since: i64, until: i64) -> ListeningPeriod {
        let (since, until) = (Millis(since), Millis(until));
        ListeningPeriod { since, now: until, until, read_at: Millis(0) }
    }

    #[test]
    fn a_gap_or_a_step_back_is_an_interruption() {
        let first = Some(ListeningPeriod::continued(None, Millis(5000)));
        let since = [5000, 10_000, 10_001, 4999]
            .map(|now| ListeningPeriod::continued(first, Millis(now)).since.0);
        assert_eq!(since, [5000, 5000, 10_001, 4999]);
    }

    #[test]
    fn a_stall_counts_as_listening_only_gradually() {
        let mut period = ListeningPeriod::continued(
            Some(ListeningPeriod::continued(None, Millis(0))),
            Millis(4000),
        );
        assert_eq!(period.until, Millis(500));
        for now in (4250..=20_000).step_by(250) {
            period = ListeningPeriod::continued(Some(period), Millis(now));
        }
        assert_eq!(period.until, Millis(20_000));
    }

    #[test]
    fn after_an_interruption_other_brokers_get_time_to_extend_the_record() {
        let at = |until| period(10_000, until);
        assert!(!at(16_999).must_record(Millis(9000), Some(Millis(9500))));
        assert!(at(17_000).must_record(Millis(9000), Some(Millis(9500))));
        assert!(at(10_000).must_record(Millis(9000), None));
    }

    #[test]
    fn the_record_is_written_only_for_registrations() {
        let period = period(0, 10_000);
        assert!(!period.must_record(Millis(0), None));
        assert!(!period.must_record(Millis(9000), Some(Millis(10_001))));
        assert!(period.must_record(Millis(9000), Some(Millis(10_000))));
        assert!(period.must_record(Millis(5000), Some(Millis(99_000))));
    }
}

//! Rate limits.

use rowmq_api::RateLimit;
use serde::{Deserialize, Serialize};

use crate::{Millis, clock_step};

const NANOS_PER_MILLI: i128 = 1_000_000;

/// The state of a [`RateLimit`]: the time, in nanoseconds, at which the bucket was last empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenBucket(i128);

impl TokenBucket {
    /// How many deliveries the limit allows now.
    pub fn available(self, limit: RateLimit, now: Millis) -> u32 {
        let refilled = (i128::from(now.0) * NANOS_PER_MILLI - self.0) * i128::from(limit.messages)
            / period(limit);
        refilled.clamp(0, limit.messages.into()) as u32
    }

    /// When the limit next allows a delivery, if it allows none now.
    pub fn next_token_at(self, limit: RateLimit) -> Millis {
        let nanos = self.0 + (period(limit) - 1) / i128::from(limit.messages.max(1)) + 1;
        i64::try_from((nanos - 1) / NANOS_PER_MILLI + 1).map_or(Millis::NEVER, Millis)
    }

    /// If the clock has stepped back, treats the bucket as emptied at `now`.
    pub fn rewind_to(&mut self, now: Millis) {
        if clock_step(i64::try_from(self.0 / NANOS_PER_MILLI).map_or(Millis::NEVER, Millis), now)
            .is_some()
        {
            self.0 = i128::from(now.0) * NANOS_PER_MILLI;
        }
    }

    /// Uses up `count` deliveries.
    pub fn take(&mut self, limit: RateLimit, count: u32, now: Millis) {
        if count > 0 {
            let full_since = i128::from(now.0) * NANOS_PER_MILLI - period(limit);
            self.0 = self.0.max(full_since)
                + i128::from(count) * period(limit) / i128::from(limit.messages.max(1));
        }
    }
}

fn period(limit: RateLimit) -> i128 {
    i128::from(limit.per.millis().max(1)) * NANOS_PER_MILLI
}

#[cfg(test)]
mod tests {
    use rowmq_api::Span;

    use super::*;

    #[test]
    fn a_bucket_allows_one_burst_and_then_refills_evenly() {
        let limit = RateLimit { messages: 3, per: Span::from_secs(1) };
        let start = Millis(1 << 40);
        let mut bucket = TokenBucket::default();
        assert_eq!(bucket.available(limit, start), 3);
        bucket.take(limit, 3, start);
        let later = [0, 333, 334, 667, 1000, 9000]
            .map(|after| bucket.available(limit, start + Span::from_millis(after)));
        assert_eq!(later, [0, 0, 1, 2, 3, 3]);
        assert_eq!(bucket.next_token_at(limit), start + Span::from_millis(334));

        let earlier = start - Span::from_secs(86_400);
        bucket.rewind_to(earlier);
        assert_eq!(
            [0, 1000].map(|after| bucket.available(limit, earlier + Span::from_millis(after))),
            [0, 3]
        );
    }
}

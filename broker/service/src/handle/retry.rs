//! Retries inside the broker, for protocols that cannot tell their clients to retry.

use std::time::{Duration, Instant};

use rowmq_api::{Code, Problem};
use tokio_util::sync::CancellationToken;

use crate::Result;

/// When to try again after a transient error.
#[derive(Clone, Copy)]
pub struct RetryPolicy<'a> {
    /// The wait between two attempts.
    pub pause: Duration,
    pub until: RetryUntil<'a>,
    /// Whether to try again when a commit may have happened. Set it only for idempotent work.
    pub after_unknown_outcome: bool,
}

/// When to give up. An attempt that has begun is never cut short.
#[derive(Clone, Copy)]
pub enum RetryUntil<'a> {
    Deadline(Instant),
    Cancelled(&'a CancellationToken),
}

impl RetryPolicy<'_> {
    /// Runs `attempt` until it succeeds, or fails with an error that this policy does not retry.
    pub async fn run<T, Attempt>(&self, attempt: impl Fn() -> Attempt) -> Result<T>
    where
        Attempt: Future<Output = Result<T>>,
    {
        loop {
            match attempt().await {
                Err(problem) if self.should_retry(&problem) => tokio::time::sleep(self.pause).await,
                result => return result,
            }
        }
    }

    fn should_retry(&self, problem: &Problem) -> bool {
        let is_safe = problem.code != Code::OutcomeUnknown || self.after_unknown_outcome;
        let has_time = match self.until {
            RetryUntil::Deadline(deadline) => Instant::now() < deadline,
            RetryUntil::Cancelled(stop) => !stop.is_cancelled(),
        };
        problem.is_transient() && is_safe && has_time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_transient_error_that_is_safe_to_repeat_is_tried_again_and_only_in_time() {
        let stop = CancellationToken::new();
        let should_retry = |until, after_unknown_outcome| {
            let policy = RetryPolicy { pause: Duration::ZERO, until, after_unknown_outcome };
            [Code::Unavailable, Code::OutcomeUnknown, Code::Forbidden]
                .map(|code| policy.should_retry(&Problem::new(code, "")))
        };
        assert_eq!(should_retry(RetryUntil::Cancelled(&stop), false), [true, false, false]);
        assert_eq!(should_retry(RetryUntil::Cancelled(&stop), true), [true, true, false]);
        stop.cancel();
        assert_eq!(should_retry(RetryUntil::Cancelled(&stop), true), [false; 3]);
        assert_eq!(should_retry(RetryUntil::Deadline(Instant::now()), true), [false; 3]);
    }
}

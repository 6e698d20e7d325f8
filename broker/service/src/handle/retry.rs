//! Trying again inside the broker, for protocols whose clients cannot be told to.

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
    /// Returns the first result that is not tried again.
    pub async fn run<T, Attempt>(&self, attempt: impl Fn() -> Attempt) -> Result<T>
    where
        Attempt: Future<Output = Result<T>>,
    {
        loop {
            match attempt().await {
                Err(problem) if self.retries(&problem) => tokio::time::sleep(self.pause).await,
                result => return result,
            }
        }
    }

    fn retries(&self, problem: &Problem) -> bool {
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
        let retries = |until, after_unknown_outcome| {
            let policy = RetryPolicy { pause: Duration::ZERO, until, after_unknown_outcome };
            [Code::Unavailable, Code::OutcomeUnknown, Code::Forbidden]
                .map(|code| policy.retries(&Problem::new(code, "")))
        };
        assert_eq!(retries(RetryUntil::Cancelled(&stop), false), [true, false, false]);
        assert_eq!(retries(RetryUntil::Cancelled(&stop), true), [true, true, false]);
        stop.cancel();
        assert_eq!(retries(RetryUntil::Cancelled(&stop), true), [false; 3]);
        assert_eq!(retries(RetryUntil::Deadline(Instant::now()), true), [false; 3]);
    }
}

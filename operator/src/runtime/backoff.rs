//! Exponential backoff for each failing resource. Retries never end.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use kube::{api::DynamicObject, runtime::reflector::ObjectRef};

const FIRST_DELAY: Duration = Duration::from_millis(250);
const MAX_DELAY: Duration = Duration::from_secs(30);

type AnyKey = ObjectRef<DynamicObject>;

/// Counts the consecutive failures of each resource that is failing.
#[derive(Default)]
pub struct Backoff(Mutex<HashMap<AnyKey, u32>>);

impl Backoff {
    /// Counts a failure and returns the delay before the next attempt.
    pub fn next_delay(&self, key: AnyKey) -> Duration {
        let mut failures = self.failures();
        let count = failures.entry(key).or_default();
        let wait = FIRST_DELAY.saturating_mul(2_u32.saturating_pow(*count)).min(MAX_DELAY);
        *count = count.saturating_add(1);
        // Jitter spreads out the retries of resources that failed at the same time.
        wait.mul_f64(rand::random_range(0.75..=1.0))
    }

    pub fn reset(&self, key: &AnyKey) {
        self.failures().remove(key);
    }

    fn failures(&self) -> MutexGuard<'_, HashMap<AnyKey, u32>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use rowmq_api::Retry;

    use super::*;
    use crate::kinds::Key;

    #[test]
    fn each_resource_doubles_its_own_wait_up_to_a_cap() {
        let (backoff, key) = (Backoff::default(), |name| Key::<Retry>::new(name).erase());
        let waits: Vec<_> = (0..100).map(|_| backoff.next_delay(key("a"))).collect();
        assert!(waits[0] <= FIRST_DELAY && waits[..7].is_sorted());
        assert!(waits[7..].iter().all(|wait| (MAX_DELAY * 3 / 4..=MAX_DELAY).contains(wait)));
        assert!(backoff.next_delay(key("b")) <= FIRST_DELAY);
        backoff.reset(&key("a"));
        assert!(backoff.next_delay(key("a")) <= FIRST_DELAY);
    }
}

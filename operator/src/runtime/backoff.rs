//! How long each failing resource waits. It never gives up.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use kube::{api::DynamicObject, runtime::reflector::ObjectRef};

const FIRST: Duration = Duration::from_millis(250);
const LONGEST: Duration = Duration::from_secs(30);

type AnyKey = ObjectRef<DynamicObject>;

/// Counts the failures in a row of each resource that is failing now.
#[derive(Default)]
pub struct Backoff(Mutex<HashMap<AnyKey, u32>>);

impl Backoff {
    /// Counts a failure and returns the wait after it.
    pub fn fail(&self, key: AnyKey) -> Duration {
        let mut failures = self.failures();
        let count = failures.entry(key).or_default();
        let wait = FIRST.saturating_mul(2_u32.saturating_pow(*count)).min(LONGEST);
        *count = count.saturating_add(1);
        // Jitter keeps resources that failed together from returning together.
        wait.mul_f64(rand::random_range(0.75..=1.0))
    }

    pub fn forget(&self, key: &AnyKey) {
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
        let waits: Vec<_> = (0..100).map(|_| backoff.fail(key("a"))).collect();
        assert!(waits[0] <= FIRST && waits[..7].is_sorted());
        assert!(waits[7..].iter().all(|wait| (LONGEST * 3 / 4..=LONGEST).contains(wait)));
        assert!(backoff.fail(key("b")) <= FIRST);
        backoff.forget(&key("a"));
        assert!(backoff.fail(key("a")) <= FIRST);
    }
}

//! Waiting for a condition, which is steadier than sleeping for a guessed time.

use std::{
    fmt::Debug,
    time::{Duration, Instant},
};

/// How long a test waits for something that must happen. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `check` holds. `what` completes "waiting until …" in the failure.
pub async fn eventually(what: &str, mut check: impl AsyncFnMut() -> bool) {
    let mut pace = Pace::new();
    while !check().await {
        assert!(pace.again().await, "gave up waiting until {what}");
    }
}

/// Polls until `probe` finds something, and returns it.
pub async fn eventually_some<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let mut pace = Pace::new();
    loop {
        match probe().await {
            Some(found) => return found,
            None => assert!(pace.again().await, "gave up waiting until {what}"),
        }
    }
}

/// Polls until `probe` gives `expected`. The failure shows the last value.
pub async fn eventually_eq<T, E>(what: &str, expected: E, mut probe: impl AsyncFnMut() -> T)
where
    T: Debug + PartialEq<E>,
    E: Debug,
{
    let mut pace = Pace::new();
    loop {
        let seen = probe().await;
        if seen == expected {
            return;
        }
        assert!(pace.again().await, "{what} stayed {seen:?} and never became {expected:?}");
    }
}

struct Pace {
    deadline: Instant,
    pause: Duration,
}

impl Pace {
    fn new() -> Self {
        Self { deadline: Instant::now() + PATIENCE, pause: Duration::from_millis(5) }
    }

    /// Pauses, a little longer each time, and tells whether there is time for another look.
    async fn again(&mut self) -> bool {
        tokio::time::sleep(self.pause).await;
        self.pause = (self.pause * 3 / 2).min(Duration::from_millis(200));
        Instant::now() < self.deadline
    }
}

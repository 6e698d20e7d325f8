//! Limits the bytes of responses that clients have not yet read. Without a limit, slow readers
//! could take all memory.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use rowmq_api::{Code, Problem};

const MAX_BYTES: usize = 256 << 20;
/// A response up to this size is not counted, so large responses cannot block it.
const UNCOUNTED_BYTES: usize = 64 << 10;

/// The total size of the responses that are being sent. Clones share the total.
#[derive(Clone, Default)]
pub struct ResponseBudget(Arc<AtomicUsize>);

/// One response's share of the budget, which is given back on drop.
pub struct Reservation {
    budget: ResponseBudget,
    bytes: usize,
}

impl ResponseBudget {
    /// Fails if the budget is used up. Call this just before building a response of about `bytes`.
    pub fn check(&self, bytes: usize) -> Result<(), Problem> {
        if bytes <= UNCOUNTED_BYTES || self.0.load(Relaxed) < MAX_BYTES {
            return Ok(());
        }
        Err(Problem::new(Code::Overloaded, "the broker has too many unread answers; try again"))
    }

    /// Counts `bytes`, even beyond the limit. Returns `None` for a response too small to count.
    pub fn reserve(&self, bytes: usize) -> Option<Reservation> {
        (bytes > UNCOUNTED_BYTES).then(|| {
            self.0.fetch_add(bytes, Relaxed);
            Reservation { budget: self.clone(), bytes }
        })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.0.fetch_sub(self.bytes, Relaxed);
    }
}

//! The answers that clients have yet to read. Without a bound, slow readers could take all memory.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use rowmq_api::{Code, Problem};

const MOST_BYTES: usize = 256 << 20;
/// An answer this small is not counted, so large ones cannot keep it out.
const FREE_BYTES: usize = 64 << 10;

#[derive(Clone, Default)]
pub struct Unsent(Arc<AtomicUsize>);

/// Counts until it is dropped.
pub struct Sending(Unsent, usize);

impl Unsent {
    /// Ask just before making an answer of about `bytes`.
    pub fn check(&self, bytes: usize) -> Result<(), Problem> {
        if bytes <= FREE_BYTES || self.0.load(Relaxed) < MOST_BYTES {
            return Ok(());
        }
        Err(Problem::new(Code::Overloaded, "the broker has too many unread answers; try again"))
    }

    pub fn add(&self, bytes: usize) -> Option<Sending> {
        (bytes > FREE_BYTES).then(|| {
            self.0.fetch_add(bytes, Relaxed);
            Sending(self.clone(), bytes)
        })
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        let Self(Unsent(total), bytes) = self;
        total.fetch_sub(*bytes, Relaxed);
    }
}

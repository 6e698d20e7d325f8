//! What to do, as pure functions of what is known. Nothing here reads a clock or a socket.

mod drift;
mod fault;
mod plan;

pub use drift::has_drifted;
pub use fault::{fault_of, token_in};
pub use plan::{Known, Step, next_step, wants_finalizer};

//! Reads the parts of a request, and finds out who has sent it.

pub(crate) mod extract;
pub(crate) mod guard;
pub(crate) mod id;
pub(crate) mod raw;
pub(crate) mod sender;

//! Reads the parts of a request, and identifies its caller.

pub(crate) mod caller;
pub(crate) mod condition;
pub(crate) mod extract;
pub(crate) mod guard;
pub(crate) mod id;
pub(crate) mod raw;

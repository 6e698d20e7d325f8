//! Effects that happen once, however often they are asked for.

mod acks;
mod dedup;
mod outbox;

//! The methods of `Session`, grouped by the tables that they work on. `migrations/` defines the tables.

mod activity;
pub(crate) mod alerts;
mod audit;
pub(crate) mod backlogs;
pub(crate) mod brokers;
mod by_index;
pub(crate) mod catalog;
mod consumer_expiry;
pub(crate) mod consumers;
pub(crate) mod copies;
pub(crate) mod counters;
pub(crate) mod cursors;
pub(crate) mod dead_letters;
pub(crate) mod dedup;
pub(crate) mod delayed;
mod deleted_topics;
pub(crate) mod delivery_state;
pub(crate) mod garbage;
pub(crate) mod group_states;
pub(crate) mod idempotency;
mod lease_index;
mod locators;
pub(crate) mod maintenance;
pub(crate) mod metrics;
pub(crate) mod outbox;
pub(crate) mod partitions;
pub(crate) mod prepared_messages;
mod probes;
pub(crate) mod producers;
mod replays;
mod retention_checkpoints;
mod rewind;
pub(crate) mod segments;
pub(crate) mod sign_ins;
mod slow_leases;
pub(crate) mod stats;
pub(crate) mod summaries;
pub(crate) mod tombstones;
mod traces;
pub(crate) mod transactions;

/// The most bytes of messages that one read brings into memory, unless a single message is larger.
const READ_BYTES: i64 = 8 << 20;

/// How many messages one read may take, given their `sizes` in order. The first message is always
/// taken.
fn count_within_read_limit(sizes: impl Iterator<Item = i64>) -> usize {
    let totals = sizes.scan(0, |total, size| Some(std::mem::replace(total, *total + size)));
    totals.take_while(|before| *before < READ_BYTES).count()
}

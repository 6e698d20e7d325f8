//! The named operations, grouped by the tables they work on. `migrations/` defines the tables.

pub(crate) mod alerts;
mod audit;
mod backlogs;
pub(crate) mod catalog;
mod clock;
pub(crate) mod copies;
pub(crate) mod counters;
pub(crate) mod cursors;
pub(crate) mod dead_letters;
pub(crate) mod dedup;
pub(crate) mod delayed;
mod exceptions;
pub(crate) mod garbage;
pub(crate) mod group_states;
mod listening;
mod locators;
mod marks;
pub(crate) mod outbox;
pub(crate) mod partitions;
mod producers;
pub(crate) mod registry;
pub(crate) mod requests;
pub(crate) mod segments;
pub(crate) mod sign_ins;
mod summaries;
pub(crate) mod tallies;
mod traces;
pub(crate) mod transactions;
pub(crate) mod upkeep;

/// The bytes of messages that one read may bring into memory, unless a single one is larger.
const READ_BYTES: i64 = 8 << 20;

/// How many of the leading `sizes` one read may take.
fn within_read_limit(sizes: impl Iterator<Item = i64>) -> usize {
    let totals = sizes.scan(0, |total, size| Some(std::mem::replace(total, *total + size)));
    totals.take_while(|before| *before < READ_BYTES).count()
}

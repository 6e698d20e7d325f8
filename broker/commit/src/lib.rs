//! Group commit: runs the work of many requests in one database transaction.
//!
//! One request's [`Work`] on one [`Target`] is a *job*. The jobs that arrive while a transaction
//! runs form the next *batch*. There is no timer, so a single request commits at once, and a busy
//! broker pays for one commit for many jobs. A job gets its result only after its batch has
//! committed. [`Dispatcher::submit`] is the way in.
//!
//! | Module | Holds |
//! |---|---|
//! | **Scheduling** | |
//! | `job`, `publication` | The kinds of work, and their results |
//! | `dispatcher` | Accepts jobs, and starts batches |
//! | `queues` | Decides which jobs share a batch, which wait, and which are retried. No I/O |
//! | `workload` | Counts the committed work of each target, for autoscaling |
//! | **One batch** | |
//! | `batch_tx` | The transaction: its steps, and the reasons for their order. Start reading here |
//! | [`access`] | Refuses the jobs whose token no longer has their rights |
//! | `cursor_choice` | Chooses the cursors to lock. No I/O |
//! | `load`, `prefetch` | Lock and read the rows in one round trip, or take them from the cache and guard them |
//! | `transactions` | Prepares, commits and rolls back producer transactions |
//! | `publish`, `round_robin` | Routes publishes, and checks their idempotency records |
//! | `appender`, `dedup` | Give each new message an id, and append it, delay it or drop it as a duplicate |
//! | `logs` | The locked partitions, and their new segments |
//! | `consume` | Runs the jobs of all groups, and sets the times at which waiting receives wake |
//! | `group_jobs` | Applies one group's acks, nacks and lease expiries, then serves its receives |
//! | `receive`, `group_state` | Fill one receive, within the group's limits and partition assignment |
//! | `settle_by_id`, `sequential` | Settle without receipts; renew and release the leases of sequential consumers |
//! | `heartbeats` | Keeps active consumers registered |
//! | `cursors`, `subscription_view` | Run the engine on the locked cursors, and store its changes |
//! | **Between batches** | |
//! | `caches`, `weighted_map` | Cached segments, cursors and group states. Each is validated before use |
//! | `hints`, `clock` | What this broker last saw of the rows and of the database's clock |
//! | `joins` | Queues the consumers that are joining a broadcast |
//! | `storage`, `failure` | The database with its cached catalog, and errors. Code outside batches uses these too |
//!
//! This crate is a part of the broker, and its API is not for other programs.

pub mod access;
mod appender;
mod batch_tx;
mod caches;
mod clock;
mod consume;
mod cursor_choice;
mod cursors;
mod dedup;
mod dispatcher;
mod failure;
mod group_jobs;
mod group_state;
mod heartbeats;
mod hints;
mod job;
mod joins;
mod load;
mod logs;
mod prefetch;
mod publication;
mod publish;
mod queues;
mod receive;
mod round_robin;
mod sequential;
mod settle_by_id;
mod storage;
mod subscription_view;
mod transactions;
mod weighted_map;
mod workload;

pub use clock::MAX_DELAY as MAX_CLOCK_LAG;
pub use consume::check_subscribed;
pub use dispatcher::{BatchStats, Dispatcher};
pub use failure::{Failure, Result, not_found};
pub use group_state::LockedGroupState;
pub use job::{DecodedReceipt, JobResult, LeasedMessage, ReceiveRequest, SettleById, Target, Work};
pub use joins::{Join, JoinTurn, Joins};
pub use publication::{
    CheckBacks, Destination, Idempotency, LargestBody, OutgoingMessage, Publication, PublishKind,
    Timing, check_size,
};
pub use queues::WaitingGroup;
pub use storage::{Snapshot, Storage, check_readable, missing_object};
pub use subscription_view::SubscriptionView;
pub use transactions::transaction_not_found;
pub use workload::Workload;

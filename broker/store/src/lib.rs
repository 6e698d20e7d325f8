//! RowMQ's state in SQLite, PostgreSQL or MySQL. This crate reads, locks and writes rows. Its callers
//! and the engine make the decisions.
//!
//! A [`Store`] hands out [`Session`]s, whose methods are the operations on the tables.
//!
//! | Module | Holds |
//! |---|---|
//! | `tables/*` | One file for each table or set of related tables: its row type and its statements |
//! | `sql/*` | Sessions, and the statements that all tables share |
//! | `id` | The types of ids |
//! | `record`, `segment`, `log_row` | How messages are encoded |
//! | `summary` | The Bloom filters that let a search skip most of the log |
//! | `catalog`, `owner`, `token_hash` | The topics, groups and tokens as of one revision, and who owns them |
//! | `partition_set` | The partitions that one step of a background job examines |
//! | `encoding`, `feature` | The versions of stored formats, and what older brokers cannot read |
//! | `migrate`, `sharded_indexes` | Creating and extending the tables, and spreading their indexes on TiDB |
//!
//! # Method names
//!
//! A method of [`Session`] is named after what it does and the table that it does it to.
//!
//! | Verb | Meaning |
//! |---|---|
//! | `get`, `list`, `count`, `has` | Reads one result, many results, a number, or a yes or no. Takes no lock |
//! | `find`, `locate`, `search` | Looks for a position in a log. Takes no lock |
//! | `lock` | Reads rows, and locks them until the transaction ends |
//! | `insert` | Adds rows. Unless the method says otherwise, an existing key gives [`Error::Contended`] |
//! | `upsert` | Adds rows, or overwrites the rows with the same keys |
//! | `update` | Applies a set of changes, which may add, overwrite and delete rows |
//! | `delete` | Deletes rows |
//! | `take` | Deletes rows, and returns what they held |
//! | `queue` | Adds a read to the next round trip, and returns a [`Pending`] for [`Session::fetch`] |
//! | `expect` | Adds a guard to the next round trip. If the rows differ, nothing is written, and the session gives [`Error::Stale`] |
//!
//! # Locks
//!
//! All transactions take their locks in this order, to avoid deadlocks:
//!
//! 1. the catalog's counter
//! 2. prepared transactions
//! 3. outbox rows
//! 4. partitions, by id
//! 5. cursors, by id
//! 6. group states, by id
//! 7. consumers
//! 8. a partition's maintenance state
//! 9. the audit log
//!
//! Nothing relies on `SKIP LOCKED`, on collations or on state that outlives a transaction, and only
//! the outbox's order relies on auto-increment. So the same statements are correct on TiDB and
//! behind a transaction pooler.
//!
//! This crate is a part of the broker, and its API is not for other programs.

mod catalog;
mod encoding;
mod feature;
mod id;
mod log_row;
mod migrate;
mod owner;
mod partition_set;
mod record;
mod segment;
mod sharded_indexes;
mod sql;
mod store;
mod summary;
mod tables;
mod token_hash;

pub use catalog::{
    Application, Catalog, Editable, Feed, Group, Objects, RoutingChange, Token, Topic,
    UnreadableRow, User,
};
pub use feature::Feature;
pub use id::{CursorId, GroupId, IdRange, OutboxId, PartitionId, TopicId, TopicOrGroupId};
pub use log_row::{EncodedLogRow, LogRow};
pub use owner::{DeletedNames, ExpectedOwner, ExpectedOwners, Owner};
pub use partition_set::{ActivePartitions, PartitionSet, PartitionWindows};
pub use record::{Amendment, Labels, Record, Rewrite, StoredMessage};
pub use rowmq_driver::{CommitTimes, Error, OpenError, Result, Usage};
pub use segment::{LogPosition, Segment};
pub use sql::{Cost, LockWait, Pending, Session};
pub use store::{ConnectionLimits, Store};
pub use summary::{SearchTerm, Summary};
pub use tables::{
    alerts::{ConditionKey, ConditionRow, NoticeRow},
    backlogs::BacklogHistory,
    brokers::Announcement,
    catalog::CatalogEdit,
    consumers::{ConsumerLiveness, ConsumerRow},
    copies::{DeadLetterCause, MessageCopy, original_offset},
    counters::{ClockReading, ClockSample, PendingClock, ServerId, ServerState},
    cursors::{CursorRow, CursorSnapshot, CursorStamp},
    dead_letters::{DeadLetterInfo, DeadLetterRow},
    dedup::{DedupKey, DedupRecord},
    delayed::{DelayedMessage, DelayedPosition},
    delivery_state::LaneFloors,
    garbage::{Garbage, QueuedGarbage},
    group_states::{EncodedGroupState, GroupState},
    idempotency::{IdempotencyKey, IdempotencyRecord},
    maintenance::MaintenanceState,
    metrics::PartitionCounts,
    outbox::{OutboxPage, OutboxRow, RejectedOutboxRow},
    partitions::Partition,
    prepared_messages::PreparedMessage,
    producers::ProducerRow,
    segments::{LogRowFilter, LogRowInfo, segments_from},
    sign_ins::{SignInAttempts, SignInRow},
    stats::{MessageCounts, Period},
    summaries::SummaryMatches,
    tombstones::{TombstoneCount, TombstoneRun},
    transactions::{CheckPosition, TransactionRow, TransactionState},
};
pub use token_hash::TokenHash;

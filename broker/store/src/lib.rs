//! RowMQ's state in SQLite, PostgreSQL or MySQL. This crate knows rows and locks; it decides nothing.
//!
//! A [`Store`] hands out [`Session`]s, whose methods are the named operations on the tables:
//!
//! | Module | Holds |
//! |---|---|
//! | `tables/*` | One file for each table or pair of tables: its row type and its statements |
//! | `sql/*` | One way to run a statement on three drivers, and all that differs between them |
//! | `record`, `segment`, `bundle` | How messages are encoded |
//! | `summary` | The filters that tell a search where not to look |
//! | `catalog`, `owner` | The topics and groups as of one revision, and whose they are |
//! | `encoding`, `feature` | The versions of stored formats, and what older brokers cannot read |
//!
//! Transactions take their locks in one order: the catalog's counter, prepared transactions, outbox
//! rows, partitions by id, cursors by id, a group's state, a partition's upkeep, the audit log. Nothing relies on
//! `SKIP LOCKED`, collations or state that outlives a transaction, and only the outbox's order on
//! auto-increment, so the same statements hold on TiDB and behind a transaction pooler.
//!
//! This crate is a part of the broker, and its API is not for other programs.

mod bundle;
mod catalog;
mod encoding;
mod error;
mod feature;
mod migrate;
mod owner;
mod record;
mod segment;
mod sql;
mod store;
mod summary;
mod tables;

pub use bundle::{Bundle, Packed};
pub use catalog::{Application, Catalog, Feed, Group, Rerouted, Token, Topic, Unreadable, User};
pub use error::{Error, OpenError};
pub use feature::Feature;
pub use owner::{Expectations, Expected, Owner};
pub use record::{Amendment, Labels, Record, Rewrite, Stored};
pub use segment::Segment;
pub use sql::{Cost, Session};
pub use store::Store;
pub use summary::{Summary, Term};
pub use tables::{
    alerts::{ConditionKey, ConditionRow, NoticeRow},
    catalog::CatalogEdit,
    copies::{Copied, home_of},
    counters::Moment,
    cursors::{CursorId, CursorRow, Survey},
    dead_letters::{DeadRow, Obituary},
    dedup::{DedupKey, Original},
    delayed::Delayed,
    garbage::Garbage,
    group_states::GroupState,
    outbox::{OutboxPage, OutboxRow, Rejection},
    partitions::{Partition, PartitionId},
    registry::{ConsumerRow, Presence},
    requests::{Answered, RequestKey},
    segments::{Extent, Sought},
    sign_ins::{Attempts, SignInRow},
    tallies::{ALL_TOPICS, Figures, Period},
    transactions::{Half, TransactionRow, TransactionState},
    upkeep::Upkeep,
};

pub type Result<T, E = Error> = std::result::Result<T, E>;

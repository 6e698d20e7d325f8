//! Connects to SQLite, PostgreSQL and MySQL, and sends them statements, many in one round trip. This
//! crate knows no table.
//!
//! | Module | Holds |
//! |---|---|
//! | `address`, `tls`, `pooler` | Reading a database URL, and connecting to it |
//! | `server`, `variables`, `status` | A server's product, limits and settings, and whether it has been replaced |
//! | `pool`, `session_connection` | A bounded set of connections, and the use of one: timeouts, and commits without a reply |
//! | `connection` | The three drivers behind one type |
//! | `sqlite`, `postgres`, `mysql` | How each of them sends a list of statements |
//! | `request`, `value`, `row` | What is sent, and what comes back |
//! | `dialect` | Everything that is spelt differently in the three databases |
//! | `error` | Errors, by what the caller can do about them |
//!
//! This crate is a part of the broker, and its API is not for other programs.

mod address;
mod connection;
mod dialect;
mod error;
mod mysql;
mod pool;
mod pooler;
mod postgres;
mod request;
mod row;
mod server;
mod session_connection;
mod sqlite;
mod status;
mod tls;
mod value;
mod variables;

pub use address::Address;
pub use connection::Connection;
pub use dialect::Dialect;
pub use error::{Error, OpenError};
pub use pool::{CommitTimes, Pool, Usage};
pub use request::{Kind, Reply, Request};
pub use row::Row;
pub use server::Server;
pub use session_connection::{STATEMENT_TIMEOUT, SessionConnection};
pub use sqlite::Worker;
pub use status::Status;
pub use value::{FromInt, Value};
pub use variables::{UnsafeSetting, Variables};

pub type Result<T, E = Error> = std::result::Result<T, E>;

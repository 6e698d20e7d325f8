//! One way to run statements on three drivers.

mod address;
mod connection;
mod dialect;
mod guard;
mod mysql;
mod pool;
mod pooler;
mod postgres;
mod request;
mod row;
mod server;
mod session;
mod session_connection;
mod sqlite;
mod statement;
mod status;
mod table;
mod tls;
mod value;
mod variables;

pub(crate) use address::Address;
pub(crate) use dialect::Dialect;
pub(crate) use pool::Pool;
pub use pool::{CommitTimes, Usage};
pub(crate) use row::Row;
pub(crate) use server::Server;
pub use session::{Cost, Pending, Session};
pub(crate) use session_connection::STATEMENT_TIMEOUT;
pub(crate) use sqlite::Worker;
pub use statement::LockWait;
pub(crate) use statement::{LIST_VALUES, Sql, padded, placeholders};
pub(crate) use status::Status;
pub(crate) use table::Table;
pub(crate) use value::{FromInt, Value, values};
pub(crate) use variables::UnsafeSetting;

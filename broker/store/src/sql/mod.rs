//! One way to run a statement on three drivers.

mod address;
mod connection;
mod dialect;

mod pool;
mod pooler;

mod server;
mod session;
mod sqlite;
mod statement;
mod status;
mod table;
mod tls;
mod value;
mod variables;

pub(crate) use address::Address;
pub(crate) use connection::Row;
pub(crate) use dialect::Dialect;
pub(crate) use pool::Pool;
pub use pool::{CommitTimes, Usage};
pub(crate) use server::Server;
pub(crate) use session::STATEMENT_TIMEOUT;
pub use session::{Cost, Session};
pub(crate) use sqlite::Worker;
pub(crate) use statement::{LIST_VALUES, Sql};
pub(crate) use status::Status;
pub(crate) use table::Table;
pub(crate) use value::{FromInt, Value, values};
pub(crate) use variables::UnsafeSetting;

//! One way to run a statement on three drivers.

mod address;
mod connection;
mod dialect;
mod figures;
mod pool;
mod server;
mod session;
mod statement;
mod table;

pub(crate) use address::Address;
pub(crate) use connection::Row;
pub(crate) use dialect::Dialect;
pub(crate) use pool::Pool;
pub(crate) use server::Server;
pub use session::Session;
pub(crate) use statement::{Sql, Value, values};
pub(crate) use table::Table;

//! One way to run statements on three databases.

mod hot_rows;
mod session;
mod statement;
mod table;

pub(crate) use rowmq_driver::{Dialect, FromInt, Row, Value, values};
pub use session::{Cost, Pending, Session};
pub use statement::LockWait;
pub(crate) use statement::{LIST_VALUES, SHARDS, Sql, padded, placeholders};
pub(crate) use table::Table;

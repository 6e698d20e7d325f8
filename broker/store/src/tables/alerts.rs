//! The tables of alerts and mirrors, and the queries that alerts make on other tables.

mod blockers;
mod conditions;
mod database_conditions;
mod mirrors;
mod notices;
mod routes;

pub use conditions::{ConditionKey, ConditionRow};
pub use notices::NoticeRow;

//! What alerts and mirrors keep, and what they look at.

mod blockers;
mod conditions;
mod database_conditions;
mod mirrors;
mod notices;
mod routes;

pub use conditions::{ConditionKey, ConditionRow};
pub use notices::NoticeRow;

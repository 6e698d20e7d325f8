//! The six kinds of custom resource: their specs, their status fields and their CRD rules.
//!
//! Only the spec of `BrokerCluster` is defined here. The other specs belong to `rowmq-api`, because
//! a broker reads the same manifests from files. Nothing here does I/O.

mod broker_resource;
pub mod cluster;
mod group;
mod group_stats;
mod token;
mod topic;
mod topic_or_group;

pub use broker_resource::{ADOPT, BrokerResource, BrokerResourceFields, HAND_OVER, resource_of};
pub use group_stats::GroupStatsFields;
pub use topic_or_group::TopicOrGroup;

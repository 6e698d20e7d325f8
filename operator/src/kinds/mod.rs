//! The five kinds of resource. Each is known by the type of its `spec`.

mod cluster;
mod group;
mod object;
mod topic;

use std::fmt::Debug;

pub use cluster::{ClusterSpec, SecretKeyRef};
#[cfg(test)]
pub use object::fixture;
pub use object::{FINALIZER, Key, Object};
use rowmq_api::{
    Validate,
    resource::{Placement, PolicyRef},
};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;

use crate::crd::Definition;

pub const GROUP: &str = "rowmq.io";
pub const VERSION: &str = "v1alpha1";

/// The `spec` of a kind of resource.
pub trait Kind:
    Clone + Debug + DeserializeOwned + JsonSchema + Validate + Send + Sync + 'static
{
    const KIND: &str;
    const PLURAL: &str;

    /// Adds what the type's schema does not say: columns, and rules that span fields or versions.
    fn define(definition: Definition) -> Definition;
}

/// A kind that stands for something in a broker: a topic or a consumer group.
pub trait Placed: Kind {
    /// The kind of policy that it may refer to.
    type Policy: Kind;
    /// Its configuration, as a broker stores it.
    type Stored: Debug + PartialEq + Send + Sync;

    fn placement(&self) -> &Placement;
    fn policy_ref(&self) -> Option<&PolicyRef>;
    fn to_stored(&self, policy: Option<Self::Policy>) -> Self::Stored;
}

/// The rules and columns that every [`Placed`] kind has.
fn define_placement(definition: Definition) -> Definition {
    definition
        .immutable("clusterRef", "create another resource for the other cluster")
        .immutable("name", "create another resource for the other name")
        .column("Cluster", "string", ".spec.clusterRef.name")
        .wide_column("Broker Name", "string", ".status.appliedName")
        .wide_column("Deletion", "string", ".spec.deletionPolicy")
}

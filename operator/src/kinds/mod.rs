//! What all kinds of resource have in common. The type of a `spec` identifies its kind.

mod definition;
mod object;

use std::fmt::Debug;

pub use definition::Definition;
#[cfg(test)]
pub use object::fixture;
pub use object::{FINALIZER, Key, Object, Uid};
use rowmq_api::Validate;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;

use crate::status::Fields;

pub const GROUP: &str = "rowmq.io";
pub const VERSION: &str = "v1alpha1";

/// The `spec` of a kind of resource.
pub trait Kind:
    Clone + Debug + DeserializeOwned + JsonSchema + Validate + Send + Sync + 'static
{
    const KIND: &str;
    const PLURAL: &str;
    /// Whether the reconciler runs for a paused resource, including a deleted one. If true, the
    /// reconciler must check [`Object::is_paused`] and change nothing.
    const RUNS_WHILE_PAUSED: bool = false;

    /// The status fields that the kind's reconciler writes together with the conditions.
    type Fields: Fields;
    /// The status fields that are measured on a timer. They have their own field manager.
    type Stats: Fields;

    /// Adds what the schema cannot express: printer columns, and rules that compare fields or
    /// versions.
    fn define(definition: Definition) -> Definition;
}

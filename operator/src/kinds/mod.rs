//! What all kinds of resource have in common. Each is known by the type of its `spec`.

mod object;

use std::fmt::Debug;

#[cfg(test)]
pub use object::fixture;
pub use object::{FINALIZER, Key, Object};
use rowmq_api::Validate;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;

use crate::{crd::Definition, status::Fields};

pub const GROUP: &str = "rowmq.io";
pub const VERSION: &str = "v1alpha1";

/// The `spec` of a kind of resource.
pub trait Kind:
    Clone + Debug + DeserializeOwned + JsonSchema + Validate + Send + Sync + 'static
{
    const KIND: &str;
    const PLURAL: &str;
    /// Whether the reconciler still runs for a paused resource, deleted or not. It must then check
    /// [`Object::is_paused`] and change nothing. Otherwise it never sees one.
    const RUNS_WHILE_PAUSED: bool = false;

    /// The status fields that its reconciler reports along with the conditions.
    type Fields: Fields;
    /// The status fields that are measured on a timer, and have a field manager of their own.
    type Figures: Fields;

    /// Adds what the type's schema does not say: columns, and rules that span fields or versions.
    fn define(definition: Definition) -> Definition;
}

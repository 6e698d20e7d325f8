//! The figures in a group's status.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::crd::Definition;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct GroupFigures {
    /// The registered consumers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consumers: Option<i64>,
    /// The messages that are ready, in flight or waiting for a retry, to two digits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backlog: Option<i64>,
    /// The dead letters, to two digits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dead_letters: Option<i64>,
}

pub fn define_figures(definition: Definition) -> Definition {
    definition
        .column("Consumers", "integer", ".status.consumers")
        .column("Backlog", "integer", ".status.backlog")
        .column("Dead", "integer", ".status.deadLetters")
}

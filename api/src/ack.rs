//! The request that acknowledges messages.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Addressed, Invalid, Receipt, Validate,
    invalid::{check_bytes, check_count},
    limits,
};

/// Says that messages have been handled.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Ack {
    #[schemars(length(max = limits::BATCH))]
    pub receipts: Vec<Receipt>,
    /// Shown in the messages' traces.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = limits::TEXT_BYTES))]
    pub note: Option<String>,
    /// Published in the same commit. If any receipt is stale, nothing is acked or published.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = limits::BATCH))]
    pub publish: Vec<Addressed>,
}

impl Ack {
    pub fn new(receipts: Vec<Receipt>) -> Self {
        Self { receipts, ..Self::default() }
    }
}

impl Validate for Ack {
    fn validate(&self) -> Result<(), Invalid> {
        check_count("receipts", self.receipts.len(), limits::BATCH)?;
        if self.receipts.is_empty() && !self.publish.is_empty() {
            return Err(Invalid::new("receipts", "is empty; send at least one with publish"));
        }
        Addressed::validate_all("publish", &self.publish)?;
        check_bytes("note", self.note.as_deref(), limits::TEXT_BYTES)
    }
}

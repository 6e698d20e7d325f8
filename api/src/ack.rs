//! Finishing messages.

use serde::{Deserialize, Serialize};

use crate::{
    Invalid, Receipt, Validate,
    invalid::{check_bytes, check_count},
    limits,
};

/// Says that messages have been handled.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Ack {
    pub receipts: Vec<Receipt>,
    /// Shown in the messages' traces.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

impl Ack {
    pub fn new(receipts: Vec<Receipt>) -> Self {
        Self { receipts, ..Self::default() }
    }
}

impl Validate for Ack {
    fn validate(&self) -> Result<(), Invalid> {
        check_count("receipts", self.receipts.len(), limits::BATCH)?;
        check_bytes("note", self.note.as_deref(), limits::TEXT_BYTES)
    }
}

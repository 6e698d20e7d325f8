//! What must hold for a client's changes, and the header that says so.

use reqwest::header::{HeaderName, IF_MATCH, IF_NONE_MATCH};
use rowmq_api::Precondition;

#[derive(Clone, Debug, Default)]
pub(crate) struct Conditions {
    pub precondition: Precondition,
    pub discard: Option<u64>,
}

impl Conditions {
    pub fn header(&self) -> Option<(HeaderName, String)> {
        match &self.precondition {
            Precondition::Exists => Some((IF_MATCH, "*".into())),
            Precondition::Absent => Some((IF_NONE_MATCH, "*".into())),
            // The empty tag matches no object, and keeps an empty list valid.
            Precondition::OneOf(versions) if versions.is_empty() => Some((IF_MATCH, "\"\"".into())),
            Precondition::OneOf(versions) => {
                let tags = Vec::from_iter(versions.iter().map(|it| format!("\"{it}\"")));
                Some((IF_MATCH, tags.join(", ")))
            }
            _ => None,
        }
    }
}

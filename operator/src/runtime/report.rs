//! What a reconciler hands back.

use std::time::Duration;

use crate::{
    kinds::Kind,
    status::{Fault, Verdict},
};

/// An error is trouble with the API server, and is tried again with backoff.
pub type Outcome<S> = kube::Result<Report<S>>;

/// What goes into a resource's status, and when to look at it again. What is left out stays as it is.
pub struct Report<S: Kind> {
    pub(super) verdict: Option<Verdict>,
    pub(super) fields: Option<S::Fields>,
    pub(super) again_after: Option<Duration>,
}

impl<S: Kind> Report<S> {
    pub fn nothing() -> Self {
        Self { verdict: None, fields: None, again_after: None }
    }

    pub fn of(verdict: Verdict) -> Self {
        Self { verdict: Some(verdict), ..Self::nothing() }
    }

    pub fn with_fields(self, fields: S::Fields) -> Self {
        Self { fields: Some(fields), ..self }
    }

    /// Asks to run again within `wait`, even if nothing wakes the resource.
    pub fn again_after(self, wait: Duration) -> Self {
        Self { again_after: Some(self.again_after.map_or(wait, |other| other.min(wait))), ..self }
    }
}

impl<S: Kind> From<Fault> for Report<S> {
    fn from(fault: Fault) -> Self {
        Self::of(Err(fault))
    }
}

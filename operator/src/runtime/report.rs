//! What a reconciler returns.

use std::time::Duration;

use crate::{
    kinds::Kind,
    status::{Fault, Readiness},
};

/// An `Err` is a failed call to the API server. The resource is then requeued with backoff.
pub type ReconcileResult<S> = kube::Result<Report<S>>;

/// What to write to a resource's status, and when to requeue the resource. A part of the status
/// that the report leaves out stays unchanged.
pub struct Report<S: Kind> {
    pub(super) readiness: Option<Readiness>,
    pub(super) fields: Option<S::Fields>,
    pub(super) requeue_after: Option<Duration>,
}

impl<S: Kind> Report<S> {
    pub fn nothing() -> Self {
        Self { readiness: None, fields: None, requeue_after: None }
    }

    pub fn of(readiness: Readiness) -> Self {
        Self { readiness: Some(readiness), ..Self::nothing() }
    }

    pub fn with_fields(self, fields: S::Fields) -> Self {
        Self { fields: Some(fields), ..self }
    }

    /// Requeues the resource after `wait` at the latest. The shortest of several waits applies.
    pub fn requeue_after(self, wait: Duration) -> Self {
        Self {
            requeue_after: Some(self.requeue_after.map_or(wait, |other| other.min(wait))),
            ..self
        }
    }
}

impl<S: Kind> From<Fault> for Report<S> {
    fn from(fault: Fault) -> Self {
        Self::of(Err(fault))
    }
}

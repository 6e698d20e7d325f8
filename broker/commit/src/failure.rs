//! Errors, and what a client is told of them.

use std::fmt::Display;

use rowmq_api::{Code, Invalid, Problem};
use rowmq_store::Error as StoreError;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// Why a request was not carried out.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Refused(#[from] Problem),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<Invalid> for Failure {
    fn from(invalid: Invalid) -> Self {
        Self::Refused(invalid.into())
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(problem) => problem,
            Failure::Store(error) => report_store_error(&error),
        }
    }
}

/// Logs the database's error text, and returns an error that is safe to show to a client.
pub fn report_store_error(error: &StoreError) -> Problem {
    let (code, detail) = match error {
        StoreError::Contended(_) | StoreError::Stale => {
            (Code::Unavailable, "the database is busy; try again")
        }
        StoreError::Unavailable(_) | StoreError::TableMissing(_) => {
            (Code::Unavailable, "the database is unavailable and nothing was done; try again")
        }
        StoreError::OutcomeUnknown(_) => (
            Code::OutcomeUnknown,
            "the database did not confirm the commit, which may have happened; try again, and \
             give a publish an Idempotency-Key to make that safe",
        ),
        StoreError::Refused(_)
        | StoreError::Damaged(_)
        | StoreError::AlreadyExists(_)
        | StoreError::Encoding(_) => {
            tracing::error!(error = error.to_string(), "a request failed");
            return Problem::new(Code::Internal, "the request failed; the broker's log says why");
        }
    };
    tracing::warn!(error = error.to_string(), "a request failed");
    Problem::new(code, detail)
}

pub fn not_found(kind: impl Display, name: &str) -> Problem {
    Problem::new(Code::NotFound, format!("there is no {kind} {name}; create it first"))
}

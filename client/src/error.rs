use std::path::PathBuf;

use rowmq_api::{Code, Invalid, Problem};

/// Why a call failed. A transient failure has already been retried, within the client's limits.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument or a setting is wrong. Nothing was sent.
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// A broker refused the request.
    #[error(transparent)]
    Refused(#[from] Problem),
    /// No reply arrived.
    #[error("cannot reach {url}: {reason}")]
    #[non_exhaustive]
    Unreachable {
        /// The broker that was tried last.
        url: String,
        /// The network error.
        reason: String,
    },
    /// The reply did not come from a broker. It may come from a proxy, or the URL may be wrong.
    #[error("{url} does not answer as a RowMQ broker (status {status}): {reason}")]
    #[non_exhaustive]
    Unexpected {
        /// The broker that was tried last.
        url: String,
        /// The HTTP status.
        status: u16,
        /// What is wrong with the reply.
        reason: String,
    },
    /// A publish failed after an attempt that may have been committed.
    #[error("{0}; the messages may or may not be stored")]
    OutcomeUnknown(Box<Error>),
    /// The runtime that was sending a publish shut down.
    #[error("the sending task was stopped")]
    Stopped,
    /// The producer was closed before it got the message.
    #[error("the producer is closed")]
    Closed,
    /// A one-way message was dropped, because the producer's queue was full.
    #[error("the producer's queue is full; raise its capacity, or wait for room with enqueue")]
    QueueFull,
    /// A message could not be sent, and the spool has no room for it.
    #[error("the spool {} is full; raise spool_bytes, or clear its rejected messages", .0.display())]
    SpoolFull(PathBuf),
    /// Another producer, of this process or another, has the spool open.
    #[error("the spool {} is in use; give each producer a folder of its own", .0.display())]
    SpoolInUse(PathBuf),
    /// The spool's files cannot be read or written.
    #[error("cannot use the spool {}: {reason}", folder.display())]
    #[non_exhaustive]
    Spool {
        /// The spool's folder.
        folder: PathBuf,
        /// The operating system's error.
        reason: String,
    },
}

impl Error {
    /// The broker's refusal, if there was one.
    pub fn problem(&self) -> Option<&Problem> {
        match self {
            Self::Refused(problem) => Some(problem),
            Self::OutcomeUnknown(last) => last.problem(),
            _ => None,
        }
    }

    /// The stable reason for the broker's refusal, if there was one.
    pub fn code(&self) -> Option<Code> {
        self.problem().map(|problem| problem.code)
    }

    /// Whether the topic or the group does not exist.
    pub fn is_not_found(&self) -> bool {
        self.code() == Some(Code::NotFound)
    }

    /// Whether the same call may succeed later.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Invalid(_) | Self::Closed | Self::Spool { .. } => false,
            Self::QueueFull | Self::SpoolFull(_) | Self::SpoolInUse(_) => true,
            Self::Refused(problem) => problem.is_transient(),
            Self::Unreachable { .. } | Self::Stopped => true,
            Self::Unexpected { status, .. } => matches!(status, 408 | 429 | 502..=504),
            Self::OutcomeUnknown(last) => last.is_transient(),
        }
    }
}

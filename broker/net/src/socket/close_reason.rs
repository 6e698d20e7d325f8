//! Why a WebSocket closes, and how long closing may take.

use std::time::Duration;

use rowmq_api::Problem;

/// How long a peer gets to read the close frame, and then to send its own.
pub(super) const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// Why a WebSocket is being closed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CloseReason {
    /// The peer sent a close frame.
    Closed,
    /// The connection broke or timed out.
    Broken,
    Stopping,
    TooLarge,
    Overloaded,
    Refused(String),
}

impl From<Problem> for CloseReason {
    fn from(problem: Problem) -> Self {
        Self::Refused(problem.detail)
    }
}

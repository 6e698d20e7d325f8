use serde::{Deserialize, Serialize};

use crate::{KeyHash, Millis, Offset};

/// All that delivery needs to know of a stored message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogEntry {
    pub size: u32,
    pub key: Option<KeyHash>,
    pub terms: Terms,
    /// The subscription's filter leaves it out.
    pub unwanted: bool,
}

/// What a message asks for itself, in place of its group's settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// From then on it is dropped instead of delivered.
    pub expires_at: Option<Millis>,
    pub max_attempts: Option<u32>,
    /// The longest that one attempt may take.
    pub timeout: Option<Millis>,
}

/// Stands for a message that the cursor has passed and the group has yet to settle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    pub offset: Offset,
    pub size: u32,
    /// The deliveries that have failed so far.
    pub failures: u32,
    /// When a retry may begin. `None` if the message waits only for its turn.
    pub retry_at: Option<Millis>,
    /// Set by a lapse. The message may be what kills its consumers, so it goes out in batches no
    /// larger than this, and only with other suspects.
    pub batch_limit: Option<u32>,
    /// The message came back from the dead letters, and the log may no longer have it.
    pub replayed: bool,
    pub terms: Terms,
}

impl Ticket {
    pub(crate) fn new(offset: Offset, LogEntry { size, terms, .. }: LogEntry) -> Self {
        Self {
            offset,
            size,
            failures: 0,
            retry_at: None,
            batch_limit: None,
            replayed: false,
            terms,
        }
    }

    pub(crate) fn has_expired(&self, now: Millis) -> bool {
        self.terms.expires_at.is_some_and(|at| at <= now)
    }

    /// When its wait for a retry ends. A message that expires first must not hold up its key for
    /// longer than that.
    pub(crate) fn wake_at(&self) -> Option<Millis> {
        self.retry_at.map(|at| at.min(self.terms.expires_at.unwrap_or(at)))
    }

    /// The offset that the log must keep for this ticket.
    pub(crate) fn pin(&self) -> Option<Offset> {
        (!self.replayed).then_some(self.offset)
    }
}

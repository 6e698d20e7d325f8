use serde::{Deserialize, Serialize};

use crate::{KeyHash, Millis, Offset};

/// All that delivery needs to know of a stored message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogEntry {
    pub size: u32,
    pub key: Option<KeyHash>,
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
}

impl Ticket {
    pub(crate) fn new(offset: Offset, size: u32) -> Self {
        Self { offset, size, failures: 0, retry_at: None, batch_limit: None, replayed: false }
    }

    /// The offset that the log must keep for this ticket.
    pub(crate) fn pin(&self) -> Option<Offset> {
        (!self.replayed).then_some(self.offset)
    }
}

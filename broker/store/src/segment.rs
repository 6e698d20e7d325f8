//! A run of messages that were appended to the log together.

use rowmq_engine::{Millis, Offset};

use crate::{PartitionId, Record, StoredMessage, log_row::FRAME_BYTES};

/// A position between two messages of a partition, counted in messages and in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogPosition {
    pub offset: Offset,
    /// The total size of all records before `offset`.
    pub bytes: i64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub partition: PartitionId,
    pub first_offset: Offset,
    /// The total size of all records in the partition, up to the end of this segment.
    pub end_bytes: i64,
    pub appended_at: Millis,
    pub messages: Vec<StoredMessage>,
}

impl Segment {
    /// No row of the log holds more messages. Reads rely on this bound to find a row from an
    /// offset.
    pub const MAX_MESSAGES: usize = 4096;
    /// The size at which a segment is full. A larger message has a segment to itself.
    pub const TARGET_BYTES: usize = 1 << 20;

    pub fn end_offset(&self) -> Offset {
        self.first_offset + self.messages.len() as i64
    }

    /// The messages from `offset` on, or `None` if `offset` is not in this segment.
    pub fn messages_from(&self, offset: Offset) -> Option<&[StoredMessage]> {
        let index = usize::try_from(offset - self.first_offset).ok()?;
        self.messages.get(index..).filter(|rest| !rest.is_empty())
    }

    /// The bytes that `record` adds to a segment's row.
    pub fn framed_len(record: &Record) -> usize {
        FRAME_BYTES + record.bytes().len()
    }

    pub fn encoded_len(&self) -> usize {
        1 + self.messages.iter().map(|message| Self::framed_len(&message.record)).sum::<usize>()
    }
}

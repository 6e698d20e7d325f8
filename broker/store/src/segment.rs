//! A run of messages that joined the log together.

use rowmq_engine::{Millis, Offset};

use crate::{PartitionId, Record, Stored, bundle::FRAME_BYTES};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub partition: PartitionId,
    pub first_offset: Offset,
    /// The bytes of all records in the partition up to this segment's end.
    pub end_bytes: i64,
    pub appended_at: Millis,
    pub messages: Vec<Stored>,
}

impl Segment {
    /// Reads rely on this bound to find a segment from an offset.
    pub const MOST_MESSAGES: usize = 4096;
    /// A larger message has a segment to itself.
    pub const TARGET_BYTES: usize = 1 << 20;

    pub fn end_offset(&self) -> Offset {
        self.first_offset + self.messages.len() as i64
    }

    /// The messages from `offset` on, if it lies in this segment.
    pub fn from(&self, offset: Offset) -> Option<&[Stored]> {
        let index = usize::try_from(offset - self.first_offset).ok()?;
        self.messages.get(index..).filter(|rest| !rest.is_empty())
    }

    /// What `record` adds to a segment's row.
    pub fn room_for(record: &Record) -> usize {
        FRAME_BYTES + record.bytes().len()
    }

    pub fn encoded_len(&self) -> usize {
        1 + self.messages.iter().map(|message| Self::room_for(&message.record)).sum::<usize>()
    }
}

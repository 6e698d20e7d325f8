//! A run of messages that shares one row of the log.

use bytes::{Buf, BufMut, Bytes};
use rowmq_api::MessageId;
use rowmq_engine::{Millis, Offset};

use crate::{Error, PartitionId, Record, Result, Stored};

const VERSION: u8 = 1;
/// Before each record come its id, its publishing time and its length, all big-endian.
const FRAME_BYTES: usize = 8 + 8 + 4;
const DAMAGED: Error = Error::Damaged("segment");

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

    /// The first id, if the others follow it without a gap.
    pub(crate) fn first_id(&self) -> Option<MessageId> {
        let consecutive = self.messages.windows(2).all(|pair| pair[0].id.0 + 1 == pair[1].id.0);
        self.messages.first().map(|first| first.id).filter(|_| consecutive)
    }

    pub(crate) fn encode(&self) -> Bytes {
        let mut bytes = Vec::with_capacity(self.encoded_len());
        bytes.put_u8(VERSION);
        for Stored { id, published_at, record } in &self.messages {
            bytes.put_i64(id.0);
            bytes.put_i64(*published_at);
            bytes.put_u32(record.bytes().len() as u32);
            bytes.put_slice(record.bytes());
        }
        bytes.into()
    }

    pub(crate) fn decode(mut bytes: Bytes) -> Result<Vec<Stored>> {
        if bytes.try_get_u8() != Ok(VERSION) {
            return Err(DAMAGED);
        }
        let mut messages = Vec::new();
        while bytes.len() >= FRAME_BYTES {
            let (id, published_at) = (MessageId(bytes.get_i64()), bytes.get_i64());
            let size = Some(bytes.get_u32() as usize).filter(|size| *size <= bytes.len());
            let record = Record::from_bytes(bytes.split_to(size.ok_or(DAMAGED)?))?;
            messages.push(Stored { id, published_at, record });
        }
        if bytes.is_empty() { Ok(messages) } else { Err(DAMAGED) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_segment_round_trips_and_a_cut_one_is_refused() {
        let record = Record::encode(&"hi".into(), &Default::default()).unwrap();
        let messages = vec![Stored { id: MessageId(7), published_at: 9, record }];
        let segment =
            Segment { partition: 1, first_offset: 0, end_bytes: 7, appended_at: 9, messages };
        let bytes = segment.encode();
        assert_eq!(
            &bytes[..],
            b"\x01\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\0\x09\0\0\0\x0c\x01\0\0\0\0\0\0\0\0\0hi"
        );
        assert_eq!(Segment::decode(bytes.clone()).unwrap(), segment.messages);
        for length in 2..bytes.len() {
            assert!(Segment::decode(bytes.slice(..length)).is_err());
        }
    }
}

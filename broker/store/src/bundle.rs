//! One row of the log: a segment as it was appended or, in the archive, several of them compressed.
//!
//! | Version byte | Followed by |
//! |---|---|
//! | 1 | Frames: a message's id, its publishing time, its length and its record |
//! | 2 | A length, and that many bytes in zstd: frames, each after its time of appending |
//!
//! Numbers are big-endian.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use rowmq_api::MessageId;
use rowmq_engine::{Millis, Offset};

use crate::{Error, PartitionId, Record, Result, Segment, Stored};

const PLAIN: u8 = 1;
pub(crate) const COMPRESSED: u8 = 2;
pub(crate) const FRAME_BYTES: usize = 8 + 8 + 4;
const ZSTD_LEVEL: i32 = 3;
/// More than any row holds, so that a damaged length cannot take all memory.
const MOST_BYTES: usize = 16 << 20;
const DAMAGED: Error = Error::Damaged("segment");

/// Consecutive messages of a partition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bundle {
    pub partition: PartitionId,
    pub first_offset: Offset,
    /// The bytes of all records in the partition up to its end.
    pub end_bytes: i64,
    /// Each with the time at which it joined the log.
    pub messages: Vec<(Millis, Stored)>,
    /// Only then may the messages have joined at different times.
    pub compressed: bool,
}

/// A row that is ready to be written.
#[derive(Clone, Debug)]
pub struct Packed {
    pub(crate) partition: PartitionId,
    pub(crate) offsets: Range<Offset>,
    pub(crate) end_bytes: i64,
    /// Of the last message.
    pub(crate) appended_at: Millis,
    /// The earliest time of publishing.
    pub(crate) oldest_at: Millis,
    pub(crate) is_labelled: bool,
    /// The first id and the offsets of each run of consecutive ids.
    pub(crate) runs: Vec<(MessageId, Range<Offset>)>,
    pub(crate) bytes: Bytes,
}

impl Packed {
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn plain(segment: &Segment) -> Self {
        let mut bytes = Vec::with_capacity(segment.encoded_len());
        bytes.put_u8(PLAIN);
        segment.messages.iter().for_each(|message| put_frame(&mut bytes, message));
        Self::describe(segment, bytes)
    }

    fn describe(segment: &Segment, bytes: Vec<u8>) -> Self {
        let Segment { partition, first_offset, end_bytes, appended_at, ref messages } = *segment;
        let mut end = first_offset;
        let runs =
            messages.chunk_by(|one, next| one.id.0.checked_add(1) == Some(next.id.0)).map(|run| {
                end += run.len() as i64;
                (run[0].id, end - run.len() as i64..end)
            });
        Self {
            partition,
            runs: runs.collect(),
            offsets: first_offset..segment.end_offset(),
            end_bytes,
            appended_at,
            oldest_at: messages.iter().map(|it| it.published_at).min().unwrap_or(appended_at),
            is_labelled: messages.iter().any(|message| message.record.is_labelled()),
            bytes: bytes.into(),
        }
    }
}

impl Bundle {
    pub fn offsets(&self) -> Range<Offset> {
        self.first_offset..self.first_offset + self.messages.len() as i64
    }

    pub fn get_mut(&mut self, offset: Offset) -> Option<&mut Stored> {
        let index = usize::try_from(offset - self.first_offset).ok()?;
        self.messages.get_mut(index).map(|(_, message)| message)
    }

    /// Joins rows that follow each other into one that is to be compressed.
    pub fn merge(rows: Vec<Self>) -> Option<Self> {
        let merged = rows.into_iter().reduce(|mut merged, next| {
            merged.end_bytes = next.end_bytes;
            merged.messages.extend(next.messages);
            merged
        });
        merged.map(|merged| Self { compressed: true, ..merged })
    }

    /// About how many bytes it takes uncompressed.
    pub fn size(&self) -> usize {
        self.messages.iter().map(|(_, message)| Segment::room_for(&message.record)).sum()
    }

    /// One row, or several if it is over `most_bytes` and can be split.
    pub fn pack(mut self, most_bytes: usize) -> Result<Vec<Packed>> {
        if self.messages.len() > 1 && self.size() > most_bytes {
            let messages = self.messages.split_off(self.messages.len() / 2);
            let later = Self { first_offset: self.offsets().end, messages, ..self };
            self.end_bytes -= later.messages.iter().map(|(_, it)| it.record.size()).sum::<i64>();
            return Ok([self.pack(most_bytes)?, later.pack(most_bytes)?].concat());
        }
        let compressed = self.compressed.then(|| self.compress()).transpose()?;
        let Self { partition, first_offset, end_bytes, messages, .. } = self;
        let appended_at = messages.last().ok_or(DAMAGED)?.0;
        let messages = messages.into_iter().map(|(_, message)| message).collect();
        let whole = Segment { partition, first_offset, end_bytes, appended_at, messages };
        Ok(vec![
            compressed.map_or_else(|| Packed::plain(&whole), |it| Packed::describe(&whole, it)),
        ])
    }

    fn compress(&self) -> Result<Vec<u8>> {
        let mut frames = Vec::with_capacity(self.size() + 8 * self.messages.len());
        for (appended_at, message) in &self.messages {
            frames.put_i64(*appended_at);
            put_frame(&mut frames, message);
        }
        let mut bytes = vec![COMPRESSED];
        bytes.put_u32(frames.len() as u32);
        bytes.extend(zstd::bulk::compress(&frames, ZSTD_LEVEL).map_err(|_| DAMAGED)?);
        Ok(bytes)
    }

    /// Takes the row's columns.
    pub(crate) fn decode(
        (partition, first_offset, end_bytes): (PartitionId, Offset, i64),
        appended_at: Millis,
        mut bytes: Bytes,
    ) -> Result<Self> {
        let compressed = match bytes.try_get_u8() {
            Ok(version @ (PLAIN | COMPRESSED)) => version == COMPRESSED,
            _ => return Err(DAMAGED),
        };
        if compressed {
            let length = bytes.try_get_u32().map_err(|_| DAMAGED)? as usize;
            let frames = zstd::bulk::decompress(&bytes, length.min(MOST_BYTES));
            bytes = frames.ok().filter(|frames| frames.len() == length).ok_or(DAMAGED)?.into();
        }
        let mut messages = Vec::new();
        while messages.is_empty() || !bytes.is_empty() {
            let time = if compressed { bytes.try_get_i64().ok() } else { Some(appended_at) };
            messages.push((time.ok_or(DAMAGED)?, take_frame(&mut bytes)?));
        }
        Ok(Self { partition, first_offset, end_bytes, messages, compressed })
    }

    pub fn into_segments(self) -> Vec<Segment> {
        let Self { partition, mut first_offset, mut end_bytes, messages, .. } = self;
        end_bytes -= messages.iter().map(|(_, message)| message.record.size()).sum::<i64>();
        let runs = messages.chunk_by(|one, next| one.0 == next.0);
        let runs: Vec<_> = runs.map(|run| (run[0].0, run.len())).collect();
        let mut messages = messages.into_iter().map(|(_, message)| message);
        let segment = |(appended_at, count): (Millis, usize)| {
            let messages: Vec<_> = messages.by_ref().take(count).collect();
            end_bytes += messages.iter().map(|message| message.record.size()).sum::<i64>();
            let segment = Segment { partition, first_offset, end_bytes, appended_at, messages };
            first_offset = segment.end_offset();
            segment
        };
        runs.into_iter().map(segment).collect()
    }
}

fn put_frame(bytes: &mut Vec<u8>, Stored { id, published_at, record }: &Stored) {
    bytes.put_i64(id.0);
    bytes.put_i64(*published_at);
    bytes.put_u32(record.bytes().len() as u32);
    bytes.put_slice(record.bytes());
}

fn take_frame(bytes: &mut Bytes) -> Result<Stored> {
    if bytes.len() < FRAME_BYTES {
        return Err(DAMAGED);
    }
    let (id, published_at) = (MessageId(bytes.get_i64()), bytes.get_i64());
    let length = Some(bytes.get_u32() as usize).filter(|length| *length <= bytes.len());
    let record = Record::from_bytes(bytes.split_to(length.ok_or(DAMAGED)?))?;
    Ok(Stored { id, published_at, record })
}

#[cfg(test)]
mod tests {
    use rowmq_api::{Message, Span};

    use super::*;

    /// Messages of 12 bytes each, by their time of appending and their id.
    fn bundle(messages: &[(Millis, i64)], compressed: bool) -> Bundle {
        let record = Record::encode(&"hi".into(), &Default::default()).unwrap();
        let stored = |id| Stored { id: MessageId(id), published_at: 9, record: record.clone() };
        let messages = messages.iter().map(|&(time, id)| (time, stored(id))).collect();
        Bundle { partition: 1, first_offset: 10, end_bytes: 100, messages, compressed }
    }

    fn decode(row: &Packed, length: usize) -> Result<Bundle> {
        let place = (row.partition, row.offsets.start, row.end_bytes);
        Bundle::decode(place, row.appended_at, row.bytes.slice(..length))
    }

    #[test]
    fn the_plain_format_is_fixed() {
        assert_eq!(
            &bundle(&[(9, 7)], false).pack(usize::MAX).unwrap()[0].bytes[..],
            b"\x01\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\0\x09\0\0\0\x0c\x01\0\0\0\0\0\0\0\0\0hi"
        );
    }

    #[test]
    fn a_row_round_trips_and_a_cut_one_is_refused() {
        for bundle in [bundle(&[(9, 7)], false), bundle(&[(9, 7), (11, 3)], true)] {
            let row = &bundle.clone().pack(usize::MAX).unwrap()[0];
            assert_eq!(decode(row, row.size()).unwrap(), bundle);
            assert!((0..row.size()).all(|length| decode(row, length).is_err()));
        }
    }

    #[test]
    fn a_merged_row_keeps_its_segments_and_its_runs_of_ids() {
        let merged = bundle(&[(9, 7), (9, 8), (11, 9), (12, 20)], true);
        let row = &merged.clone().pack(usize::MAX).unwrap()[0];
        assert_eq!(row.runs, [(MessageId(7), 10..13), (MessageId(20), 13..14)]);
        let ends = |it: &Segment| (it.appended_at, it.end_offset(), it.end_bytes);
        let segments: Vec<_> = merged.into_segments().iter().map(ends).collect();
        assert_eq!(segments, [(9, 12, 76), (11, 13, 88), (12, 14, 100)]);
    }

    #[test]
    fn the_highest_id_ends_a_run() {
        let rows = bundle(&[(9, i64::MAX), (9, i64::MIN)], false).pack(usize::MAX).unwrap();
        assert_eq!(rows[0].runs.len(), 2);
    }

    #[test]
    fn a_row_that_has_grown_is_split() {
        let rows = bundle(&[(9, 7), (9, 8), (9, 9)], false).pack(70).unwrap();
        let ends: Vec<_> = rows.iter().map(|row| (row.offsets.clone(), row.end_bytes)).collect();
        assert_eq!(ends, [(10..11, 76), (11..13, 100)]);
    }

    #[test]
    fn a_fuzzed_row_is_refused_or_can_be_used() {
        let message = Message::new("hi").key("k").delay(Span::from_secs(9)).ttl(Span::from_secs(9));
        let mut rich = bundle(&[(9, 7), (9, 8)], false);
        rich.messages[0].1.record = Record::encode(&message, &Default::default()).unwrap();
        let samples = [Bundle { compressed: true, ..rich.clone() }, rich];
        let samples = samples.map(|it| it.pack(usize::MAX).unwrap().remove(0).bytes);
        rowmq_fuzz::fuzz(&samples, |bytes| {
            let Ok(read) = Bundle::decode((1, 10, 100), 9, bytes.to_vec().into()) else { return };
            for (_, message) in &read.messages {
                let _ = (message.entry(None), message.record.decode(), message.record.history());
            }
            let row = &read.clone().pack(usize::MAX).unwrap()[0];
            assert_eq!(decode(row, row.size()).unwrap(), read);
            assert_eq!(
                read.clone().into_segments().last().unwrap().end_offset(),
                read.offsets().end
            );
        });
    }
}

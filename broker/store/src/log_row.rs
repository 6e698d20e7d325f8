//! One row of the log. It holds one segment as it was appended or, in the archive, several segments
//! that are merged and compressed.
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

use crate::{Error, LogPosition, PartitionId, Record, Result, Segment, StoredMessage, encoding};

const PLAIN: u8 = 1;
const COMPRESSED: u8 = encoding::COMPRESSED_SEGMENT;
pub(crate) const FRAME_BYTES: usize = 8 + 8 + 4;
const ZSTD_LEVEL: i32 = 3;
/// The most that a row may decompress to. No real row is this large, and the limit stops a damaged
/// length from taking all memory.
const MAX_BYTES: usize = 16 << 20;
const DAMAGED: Error = Error::Damaged("segment");

/// Consecutive messages of a partition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogRow {
    pub partition: PartitionId,
    pub first_offset: Offset,
    /// The total size of all records in the partition, up to the end of this row.
    pub end_bytes: i64,
    /// Each message, with the time at which it was appended.
    pub messages: Vec<(Millis, StoredMessage)>,
    /// Only a compressed row can hold messages that were appended at different times.
    pub compressed: bool,
}

/// A row of the log that is ready to be written.
#[derive(Clone, Debug)]
pub struct EncodedLogRow {
    pub(crate) partition: PartitionId,
    pub(crate) offsets: Range<Offset>,
    pub(crate) end_bytes: i64,
    /// When the last message was appended.
    pub(crate) appended_at: Millis,
    /// When the oldest message was published.
    pub(crate) oldest_at: Millis,
    pub(crate) is_labelled: bool,
    /// The first id and the offsets of each run of consecutive ids.
    pub(crate) id_runs: Vec<(MessageId, Range<Offset>)>,
    pub(crate) bytes: Bytes,
}

impl EncodedLogRow {
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn plain(segment: &Segment) -> Self {
        let mut bytes = Vec::with_capacity(segment.encoded_len());
        bytes.put_u8(PLAIN);
        segment.messages.iter().for_each(|message| put_frame(&mut bytes, message));
        Self::with_bytes(segment, bytes)
    }

    fn with_bytes(segment: &Segment, bytes: Vec<u8>) -> Self {
        let Segment { partition, first_offset, end_bytes, appended_at, ref messages } = *segment;
        let mut end = first_offset;
        let id_runs = messages
            .chunk_by(|previous, next| previous.id.0.checked_add(1) == Some(next.id.0))
            .map(|run| {
                end += run.len() as i64;
                (run[0].id, end - run.len() as i64..end)
            });
        Self {
            partition,
            id_runs: id_runs.collect(),
            offsets: first_offset..segment.end_offset(),
            end_bytes,
            appended_at,
            oldest_at: messages.iter().map(|it| it.published_at).min().unwrap_or(appended_at),
            is_labelled: messages.iter().any(|message| message.record.is_labelled()),
            bytes: bytes.into(),
        }
    }
}

impl LogRow {
    pub fn offsets(&self) -> Range<Offset> {
        self.first_offset..self.first_offset + self.messages.len() as i64
    }

    pub fn get_mut(&mut self, offset: Offset) -> Option<&mut StoredMessage> {
        let index = usize::try_from(offset - self.first_offset).ok()?;
        self.messages.get_mut(index).map(|(_, message)| message)
    }

    /// Each message with its position.
    pub fn positions(&self) -> impl Iterator<Item = (LogPosition, &StoredMessage)> {
        let size: i64 = self.messages.iter().map(|(_, message)| message.record.size()).sum();
        let first = LogPosition { offset: self.first_offset, bytes: self.end_bytes - size };
        self.messages.iter().scan(first, |next, (_, message)| {
            let after =
                LogPosition { offset: next.offset + 1, bytes: next.bytes + message.record.size() };
            Some((std::mem::replace(next, after), message))
        })
    }

    /// Joins consecutive rows into one row, which will be compressed when it is encoded.
    pub fn merge(rows: Vec<Self>) -> Option<Self> {
        let merged = rows.into_iter().reduce(|mut merged, next| {
            merged.end_bytes = next.end_bytes;
            merged.messages.extend(next.messages);
            merged
        });
        merged.map(|merged| Self { compressed: true, ..merged })
    }

    /// The approximate size of the row without compression.
    pub fn size(&self) -> usize {
        self.messages.iter().map(|(_, message)| Segment::framed_len(&message.record)).sum()
    }

    /// Encodes the row. A row that is larger than `max_bytes` is split, unless it has only one
    /// message.
    pub fn encode(mut self, max_bytes: usize) -> Result<Vec<EncodedLogRow>> {
        if self.messages.len() > 1 && self.size() > max_bytes {
            let messages = self.messages.split_off(self.messages.len() / 2);
            let later = Self { first_offset: self.offsets().end, messages, ..self };
            self.end_bytes -= later.messages.iter().map(|(_, it)| it.record.size()).sum::<i64>();
            return Ok([self.encode(max_bytes)?, later.encode(max_bytes)?].concat());
        }
        let compressed = self.compressed.then(|| self.compress()).transpose()?;
        let Self { partition, first_offset, end_bytes, messages, .. } = self;
        let appended_at = messages.last().ok_or(DAMAGED)?.0;
        let messages = messages.into_iter().map(|(_, message)| message).collect();
        let whole = Segment { partition, first_offset, end_bytes, appended_at, messages };
        Ok(vec![compressed.map_or_else(
            || EncodedLogRow::plain(&whole),
            |it| EncodedLogRow::with_bytes(&whole, it),
        )])
    }

    fn compress(&self) -> Result<Vec<u8>> {
        let mut frames = Vec::with_capacity(self.size() + 8 * self.messages.len());
        for (appended_at, message) in &self.messages {
            frames.put_i64(appended_at.0);
            put_frame(&mut frames, message);
        }
        let mut bytes = vec![COMPRESSED];
        bytes.put_u32(frames.len() as u32);
        bytes.extend(zstd::bulk::compress(&frames, ZSTD_LEVEL).map_err(|_| DAMAGED)?);
        Ok(bytes)
    }

    pub(crate) fn decode(
        partition: PartitionId,
        first_offset: Offset,
        end_bytes: i64,
        appended_at: Millis,
        mut bytes: Bytes,
    ) -> Result<Self> {
        let compressed = match bytes.try_get_u8() {
            Ok(version @ (PLAIN | COMPRESSED)) => version == COMPRESSED,
            _ => return Err(DAMAGED),
        };
        if compressed {
            let length = bytes.try_get_u32().map_err(|_| DAMAGED)? as usize;
            let frames = zstd::bulk::decompress(&bytes, length.min(MAX_BYTES));
            bytes = frames.ok().filter(|frames| frames.len() == length).ok_or(DAMAGED)?.into();
        }
        let mut messages = Vec::new();
        while messages.is_empty() || !bytes.is_empty() {
            let time =
                if compressed { bytes.try_get_i64().ok().map(Millis) } else { Some(appended_at) };
            messages.push((time.ok_or(DAMAGED)?, take_frame(&mut bytes)?));
        }
        Ok(Self { partition, first_offset, end_bytes, messages, compressed })
    }

    /// Splits the row into segments: runs of messages that were appended at the same time.
    pub fn into_segments(self) -> Vec<Segment> {
        let Self { partition, mut first_offset, mut end_bytes, messages, .. } = self;
        end_bytes -= messages.iter().map(|(_, message)| message.record.size()).sum::<i64>();
        let runs = messages.chunk_by(|previous, next| previous.0 == next.0);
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

fn put_frame(bytes: &mut Vec<u8>, StoredMessage { id, published_at, record }: &StoredMessage) {
    bytes.put_i64(id.0);
    bytes.put_i64(published_at.0);
    bytes.put_u32(record.bytes().len() as u32);
    bytes.put_slice(record.bytes());
}

fn take_frame(bytes: &mut Bytes) -> Result<StoredMessage> {
    if bytes.len() < FRAME_BYTES {
        return Err(DAMAGED);
    }
    let (id, published_at) = (MessageId(bytes.get_i64()), Millis(bytes.get_i64()));
    let length = Some(bytes.get_u32() as usize).filter(|length| *length <= bytes.len());
    let record = Record::from_bytes(bytes.split_to(length.ok_or(DAMAGED)?))?;
    Ok(StoredMessage { id, published_at, record })
}

#[cfg(test)]
mod tests {
    use rowmq_api::{Message, Span};

    use super::*;

    /// A row of messages of 12 bytes each. `messages` has the append time and the id of each.
    fn log_row(messages: &[(i64, i64)], compressed: bool) -> LogRow {
        let record = Record::encode(&"hi".into(), &Default::default()).unwrap();
        let stored = |id| StoredMessage {
            id: MessageId(id),
            published_at: Millis(9),
            record: record.clone(),
        };
        let messages = messages.iter().map(|&(time, id)| (Millis(time), stored(id))).collect();
        LogRow {
            partition: PartitionId(1),
            first_offset: Offset(10),
            end_bytes: 100,
            messages,
            compressed,
        }
    }

    fn decode(row: &EncodedLogRow, length: usize) -> Result<LogRow> {
        let bytes = row.bytes.slice(..length);
        LogRow::decode(row.partition, row.offsets.start, row.end_bytes, row.appended_at, bytes)
    }

    #[test]
    fn the_plain_format_is_fixed() {
        assert_eq!(
            &log_row(&[(9, 7)], false).encode(usize::MAX).unwrap()[0].bytes[..],
            b"\x01\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\0\x09\0\0\0\x0c\x01\0\0\0\0\0\0\0\0\0hi"
        );
    }

    #[test]
    fn a_row_round_trips_and_a_cut_one_is_refused() {
        for original in [log_row(&[(9, 7)], false), log_row(&[(9, 7), (11, 3)], true)] {
            let row = &original.clone().encode(usize::MAX).unwrap()[0];
            assert_eq!(decode(row, row.size()).unwrap(), original);
            assert!((0..row.size()).all(|length| decode(row, length).is_err()));
        }
    }

    #[test]
    fn a_merged_row_keeps_its_segments_and_its_runs_of_ids() {
        let merged = log_row(&[(9, 7), (9, 8), (11, 9), (12, 20)], true);
        let row = &merged.clone().encode(usize::MAX).unwrap()[0];
        assert_eq!(
            row.id_runs,
            [(MessageId(7), Offset(10)..Offset(13)), (MessageId(20), Offset(13)..Offset(14))]
        );
        let ends = |it: &Segment| (it.appended_at.0, it.end_offset().0, it.end_bytes);
        let segments: Vec<_> = merged.into_segments().iter().map(ends).collect();
        assert_eq!(segments, [(9, 12, 76), (11, 13, 88), (12, 14, 100)]);
    }

    #[test]
    fn the_highest_id_ends_a_run() {
        let rows = log_row(&[(9, i64::MAX), (9, i64::MIN)], false).encode(usize::MAX).unwrap();
        assert_eq!(rows[0].id_runs.len(), 2);
    }

    #[test]
    fn a_row_that_has_grown_is_split() {
        let rows = log_row(&[(9, 7), (9, 8), (9, 9)], false).encode(70).unwrap();
        let ends: Vec<_> = rows
            .iter()
            .map(|row| (row.offsets.start.0..row.offsets.end.0, row.end_bytes))
            .collect();
        assert_eq!(ends, [(10..11, 76), (11..13, 100)]);
    }

    #[test]
    fn a_fuzzed_row_is_refused_or_can_be_used() {
        let message = Message::new("hi").key("k").delay(Span::from_secs(9)).ttl(Span::from_secs(9));
        let mut rich = log_row(&[(9, 7), (9, 8)], false);
        rich.messages[0].1.record = Record::encode(&message, &Default::default()).unwrap();
        let samples = [LogRow { compressed: true, ..rich.clone() }, rich];
        let samples = samples.map(|it| it.encode(usize::MAX).unwrap().remove(0).bytes);
        rowmq_fuzz::fuzz(&samples, |bytes| {
            let read =
                LogRow::decode(PartitionId(1), Offset(10), 100, Millis(9), bytes.to_vec().into());
            let Ok(read) = read else { return };
            for (_, message) in &read.messages {
                let _ = (message.entry(None), message.record.decode(), message.record.history());
            }
            let row = &read.clone().encode(usize::MAX).unwrap()[0];
            assert_eq!(decode(row, row.size()).unwrap(), read);
            assert_eq!(
                read.clone().into_segments().last().unwrap().end_offset(),
                read.offsets().end
            );
        });
    }
}

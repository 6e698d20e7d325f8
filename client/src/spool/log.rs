//! The spool as a queue of records in numbered segments. Its calls block.

use std::{collections::BTreeMap, io};

use serde::{Deserialize, Serialize};
use serde_json::{json, value::RawValue};

use super::{
    Record,
    files::Files,
    window::{Part, Progress, Window},
};

/// Space is freed one segment at a time, so a small spool uses smaller segments than this.
const SEGMENT_BYTES: u64 = 8 << 20;
const MIN_SEGMENTS: u64 = 8;
/// The size of a window. A larger record gets its own window.
const WINDOW_BYTES: u64 = 1 << 20;
const WINDOW_MESSAGES: usize = 2000;

/// The position that identifies the next request. It is saved before that request is sent, so that
/// a restart sends the same request with the same idempotency key.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Mark {
    segment: u64,
    /// The window's byte range in the segment. `start` equals `end` until a window has been chosen.
    start: u64,
    end: u64,
    progress: Progress,
}

impl Mark {
    fn at(segment: u64, start: u64) -> Self {
        Self { segment, start, end: start, progress: Progress::default() }
    }
}

/// Counts of messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SpoolStats {
    pub waiting: u64,
    pub resent: u64,
    pub rejected: u64,
}

/// The result of resending one part.
#[derive(Debug)]
pub enum ResendResult {
    Stored,
    /// The broker refuses some message of the part, so the part must be split.
    Split,
    Rejected(String),
}

pub struct Log {
    files: Files,
    max_bytes: u64,
    segments: BTreeMap<u64, u64>,
    /// The segment to append to. It is never a segment whose last line may be incomplete, nor a
    /// segment that an earlier mark has named.
    newest: u64,
    mark: Mark,
    window: Option<Window>,
    pub stats: SpoolStats,
}

impl Log {
    pub fn open(files: Files, max_bytes: u64) -> io::Result<Self> {
        let (segments, mark) = (files.segments()?, files.mark::<Mark>()?);
        let mut waiting = 0;
        for (&segment, &length) in &segments {
            let from = if segment == mark.segment { mark } else { Mark::at(segment, 0) };
            let mut messages = 0;
            for line in files.lines(segment, from.start, length)? {
                messages += Record::from_line(&line?).map_or(0, |record| record.messages.len());
            }
            waiting += messages.saturating_sub(from.progress.done) as u64;
        }
        let last = segments.keys().copied().fold(mark.segment, u64::max);
        let (newest, stats) =
            (last.saturating_add(1), SpoolStats { waiting, ..SpoolStats::default() });
        Ok(Self { files, max_bytes, segments, newest, mark, window: None, stats })
    }

    /// Appends a record. Returns false if the spool is full.
    pub fn append(&mut self, record: &Record) -> io::Result<bool> {
        let line = record.to_line()?;
        let used = self.segments.values().sum::<u64>() + self.files.rejected_bytes();
        if used + line.len() as u64 > self.max_bytes {
            return Ok(false);
        }
        let full = SEGMENT_BYTES.min(self.max_bytes / MIN_SEGMENTS);
        if self.segments.get(&self.newest).is_some_and(|length| *length >= full) {
            self.newest += 1;
        }
        if let Err(error) = self.files.append(self.newest, &line) {
            if !self.segments.contains_key(&self.newest) {
                let _ = self.files.remove(self.newest);
            }
            self.newest += 1;
            return Err(error);
        }
        *self.segments.entry(self.newest).or_default() += line.len() as u64;
        self.stats.waiting += record.messages.len() as u64;
        Ok(true)
    }

    /// Returns the next request to send. It stays the same until its result is recorded.
    pub fn next_part(&mut self) -> io::Result<Option<Part>> {
        loop {
            if let Some(window) = &self.window {
                if let Some(part) = window.part(self.mark.progress) {
                    return Ok(Some(part));
                }
                (self.window, self.mark) = (None, Mark::at(self.mark.segment, self.mark.end));
            }
            let Some((&segment, &length)) = self.segments.first_key_value() else {
                // Resetting the count also drops the messages of records that were damaged after
                // they were counted.
                self.stats.waiting = 0;
                return Ok(None);
            };
            if segment != self.mark.segment {
                self.mark = Mark::at(segment, 0);
            }
            if !self.read_window(length)? {
                self.files.remove(segment)?;
                self.segments.remove(&segment);
                self.newest = self.newest.max(segment + 1);
            }
        }
    }

    pub fn record_result(&mut self, part: &Part, result: &ResendResult) -> io::Result<()> {
        let (before, count) = (self.mark.progress, part.messages.len() as u64);
        // Write the rejected messages before the mark moves, so that a crash in between loses none.
        if let ResendResult::Rejected(reason) = result {
            self.files.reject(&rejections(part, reason)?)?;
        }
        let is_split = matches!(result, ResendResult::Split);
        let progress = if is_split { before.halved(part) } else { before.after(part) };
        if self.window.as_ref().is_some_and(|window| progress.done < window.len()) {
            self.set_mark(Mark { progress, ..self.mark })?;
        } else {
            self.set_mark(Mark::at(self.mark.segment, self.mark.end))?;
            self.window = None;
        }
        match result {
            ResendResult::Stored => self.stats.resent += count,
            ResendResult::Rejected(_) => self.stats.rejected += count,
            ResendResult::Split => return Ok(()),
        }
        self.stats.waiting = self.stats.waiting.saturating_sub(count);
        Ok(())
    }

    /// Reads the mark's window, or chooses the next window, or skips one damaged line. Returns
    /// false if nothing is left in the segment.
    fn read_window(&mut self, length: u64) -> io::Result<bool> {
        let Mark { segment, start, end: chosen, .. } = self.mark;
        let until = if chosen > start { chosen } else { length };
        let lines = match self.files.lines(segment, start, until) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                tracing::error!(segment, "a file of the spool has been removed, with its messages");
                return Ok(false);
            }
            lines => lines?,
        };
        let (mut records, mut messages, mut end) = (Vec::new(), 0, start);
        for line in lines {
            let line = line?;
            let next = end + line.len() as u64;
            let Some(record) = Record::from_line(&line) else {
                if records.is_empty() {
                    return self.skip_damaged(&line, Mark::at(segment, next)).map(|()| true);
                }
                break;
            };
            messages += record.messages.len();
            if !records.is_empty() && (next - start > WINDOW_BYTES || messages > WINDOW_MESSAGES) {
                break;
            }
            records.push(record);
            end = next;
        }
        if records.is_empty() {
            return Ok(false);
        }
        // The window is new or has changed, so the saved progress does not apply to it.
        if end != chosen {
            self.stats.waiting += self.mark.progress.done as u64;
            self.set_mark(Mark { end, ..Mark::at(segment, start) })?;
        }
        self.window = Some(Window::new(records));
        Ok(true)
    }

    fn skip_damaged(&mut self, line: &[u8], after: Mark) -> io::Result<()> {
        let reason = "the record is damaged, or its write was cut short";
        tracing::error!(segment = after.segment, "setting a record of the spool aside: {reason}");
        let entry = json!({"reason": reason, "record": String::from_utf8_lossy(line)});
        self.files.reject(format!("{entry}\n").as_bytes())?;
        self.stats.waiting += self.mark.progress.done as u64;
        self.set_mark(after)?;
        self.stats.rejected += 1;
        Ok(())
    }

    fn set_mark(&mut self, mark: Mark) -> io::Result<()> {
        self.files.set_mark(&mark)?;
        self.mark = mark;
        Ok(())
    }
}

/// A line of JSON for each message.
fn rejections(part: &Part, reason: &str) -> io::Result<Vec<u8>> {
    #[derive(Serialize)]
    struct Rejection<'a> {
        topic: &'a str,
        reason: &'a str,
        message: &'a RawValue,
    }
    let mut lines = Vec::new();
    for json in &part.messages {
        // A JSON body keeps its layout, in which a line break can only be white space.
        let json = json.replace(['\n', '\r'], " ");
        let message = serde_json::from_str(&json)?;
        serde_json::to_writer(&mut lines, &Rejection { topic: &part.topic, reason, message })?;
        lines.push(b'\n');
    }
    Ok(lines)
}

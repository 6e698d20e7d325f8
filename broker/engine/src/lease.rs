//! The record of the messages that a receive got.

use std::borrow::Cow;

use rowmq_api::Name;
use serde::{Deserialize, Serialize};

use crate::{KeyHash, LaneId, Millis, Offset, PendingMessage};

/// The longest note that a lease keeps. Every ack or nack rewrites the lease with all its notes, so
/// notes are short.
pub const MAX_NOTE_BYTES: usize = 512;

/// The number of offsets in a [block](block_of).
pub const BLOCK_LEN: i64 = 1 << 10;

/// Cuts `text` to [`MAX_NOTE_BYTES`]. A text that was cut ends with `…`.
pub fn cut_note(text: &str) -> Cow<'_, str> {
    if text.len() <= MAX_NOTE_BYTES {
        return text.into();
    }
    format!("{}…", &text[..text.floor_char_boundary(MAX_NOTE_BYTES - '…'.len_utf8())]).into()
}

/// The block of 1,024 offsets that `offset` is in. A lease never spans two blocks. That bounds what
/// one ack rewrites, and lets the store find and delete a message's leases without an index on
/// offsets.
pub fn block_of(offset: Offset) -> i64 {
    offset.0.div_euclid(BLOCK_LEN)
}

/// Identifies a lease. A receive makes one lease for each block that it takes messages from, and
/// those leases share a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LeaseId {
    pub token: i64,
    pub block: i64,
}

/// Identifies one delivery of one message within a cursor. A receipt is this and the cursor's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeliveryId {
    pub token: i64,
    pub offset: Offset,
}

impl DeliveryId {
    pub fn lease_id(self) -> LeaseId {
        LeaseId { token: self.token, block: block_of(self.offset) }
    }
}

/// The state of a delivery.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// The message is in flight.
    Held,
    Acked,
    Nacked,
    Released,
    /// The lease expired.
    Lapsed,
    /// The broker took the message back: an earlier message of its key was nacked, released or lost
    /// its lease, or an admin made a seek or dismissed the message.
    Withdrawn,
}

/// One delivery in a [`Lease`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeaseEntry {
    pub message: PendingMessage,
    /// The key by which the message is ordered, if any.
    pub key: Option<KeyHash>,
    /// The message's index in its receive. This gives the order of delivery. The offset does not,
    /// because a replayed message keeps its old offset.
    pub position: u32,
    pub outcome: Outcome,
    /// The deadline while the message is held, and afterwards the time of the outcome.
    pub until: Millis,
    /// When the attempt times out. No extension moves the deadline past this time.
    pub timeout_at: Option<Millis>,
    /// The index in [`Lease::notes`] of the text that came with the ack or nack.
    pub note: Option<u32>,
}

impl LeaseEntry {
    pub(crate) fn is_held(&self) -> bool {
        self.outcome == Outcome::Held
    }

    pub(crate) fn lane(&self) -> LaneId {
        LaneId::of(self.key, self.message.offset)
    }
}

/// The deliveries of one receive in one block. A lease is open while it holds a message. A closed
/// lease records who got which message, and lets a repeated ack succeed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub id: LeaseId,
    pub consumer: Option<Name>,
    pub granted_at: Millis,
    /// Grows with each change, so that a broker can tell whether its copy is current.
    pub version: u32,
    /// Sorted by offset.
    pub entries: Vec<LeaseEntry>,
    /// The reasons of nacks and the notes of acks.
    pub notes: Vec<String>,
}

impl Lease {
    /// When the last message was settled, or [`Millis::NEVER`] while the lease is open.
    pub fn closed_at(&self) -> Millis {
        let end_times = self
            .entries
            .iter()
            .map(|entry| if entry.is_held() { Millis::NEVER } else { entry.until });
        end_times.max().unwrap_or(self.granted_at)
    }

    /// The delivery of the message at `offset`, and its note.
    pub fn delivery(&self, offset: Offset) -> Option<(&LeaseEntry, Option<&str>)> {
        let entry = &self.entries[self.index_of(offset)?];
        Some((entry, entry.note.and_then(|note| self.notes.get(note as usize)).map(String::as_str)))
    }

    /// Stores `text`, cut to [`MAX_NOTE_BYTES`], as the note of a delivery.
    pub(crate) fn annotate(&mut self, offset: Offset, text: &str) {
        let Some(index) = self.index_of(offset) else { return };
        let text = cut_note(text);
        if self.notes.last().is_none_or(|last| *last != text) {
            self.notes.push(text.into_owned());
        }
        self.entries[index].note = Some(self.notes.len() as u32 - 1);
    }

    /// Removes the note of a delivery. Its text stays only if another delivery has the same note.
    pub(crate) fn erase_note(&mut self, offset: Offset) {
        if let Some(note) = self.index_of(offset).and_then(|index| self.entries[index].note.take())
            && self.entries.iter().all(|entry| entry.note != Some(note))
            && let Some(text) = self.notes.get_mut(note as usize)
        {
            *text = String::new();
        }
    }

    pub(crate) fn held(&self) -> impl Iterator<Item = (DeliveryId, &LeaseEntry)> {
        let held = self.entries.iter().filter(|entry| entry.is_held());
        held.map(|entry| (DeliveryId { token: self.id.token, offset: entry.message.offset }, entry))
    }

    pub(crate) fn index_of(&self, offset: Offset) -> Option<usize> {
        self.entries.binary_search_by_key(&offset, |entry| entry.message.offset).ok()
    }
}

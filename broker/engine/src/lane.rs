//! The queue of one key's messages that the cursor has passed.

use std::{collections::VecDeque, ops::Range};

use rowmq_api::Mode;
use serde::{Deserialize, Serialize};

use crate::{KeyHash, LogEntry, Millis, Offset, PendingMessage, cursor::ordering_key};

/// How many messages a page holds.
const PAGE_LEN: usize = 128;

/// Identifies a lane within a cursor. It is the key's hash or, for the lane of an unordered
/// message, a negative number made from the message's offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LaneId(pub i64);

impl LaneId {
    /// Sorts before every real lane.
    pub const BEFORE_ALL: Self = Self(i64::MIN);

    /// The lane that a message goes to when it has to wait.
    pub fn for_message(mode: Mode, offset: Offset, entry: &LogEntry) -> Self {
        Self::of(ordering_key(mode, entry), offset)
    }

    /// The ids of unordered messages sort by offset, so messages that are due at the same time are
    /// delivered in log order.
    pub(crate) fn of(key: Option<KeyHash>, offset: Offset) -> Self {
        key.map_or(Self(i64::MIN + 1 + offset.0), Self::from)
    }

    pub(crate) fn key(self) -> Option<KeyHash> {
        (self.0 >= 0).then_some(KeyHash(self.0))
    }
}

impl From<KeyHash> for LaneId {
    fn from(key: KeyHash) -> Self {
        Self(key.0)
    }
}

/// Identifies a page of a lane. A lane numbers its pages in queue order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageId {
    pub lane: LaneId,
    pub number: i64,
}

/// The queue of one key's waiting messages.
///
/// A lane holds only its first and last messages. The middle is stored in pages, each written once
/// and read once, so an operation costs as much with 2 waiting messages as with 200,000.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lane {
    pub(crate) due: Millis,
    front: VecDeque<PendingMessage>,
    pages: Range<i64>,
    /// No message in the pages pins an offset below this.
    pages_floor: Offset,
    back: Vec<PendingMessage>,
}

impl Default for Lane {
    fn default() -> Self {
        Self {
            due: Millis::NEVER,
            front: VecDeque::new(),
            pages: 0..0,
            pages_floor: Offset::NEVER,
            back: Vec::new(),
        }
    }
}

impl Lane {
    /// From when the first message may be delivered. [`Millis::NEVER`] while the lane's key is in
    /// flight.
    pub fn due(&self) -> Millis {
        self.due
    }

    /// The log must keep everything from this offset on.
    pub fn floor(&self) -> Offset {
        self.unpaged().filter_map(PendingMessage::pinned_offset).fold(self.pages_floor, Offset::min)
    }

    /// The messages that are not in pages, first to last.
    pub fn unpaged(&self) -> impl Iterator<Item = &PendingMessage> {
        self.front.iter().chain(&self.back)
    }

    pub(crate) fn unpaged_mut(&mut self) -> impl Iterator<Item = &mut PendingMessage> {
        self.front.iter_mut().chain(&mut self.back)
    }

    /// When the first message's backoff ends, if it has a retry time.
    pub(crate) fn backoff_ends_at(&self) -> Option<Millis> {
        self.front.front()?.backoff_ends_at()
    }

    /// Moves a scheduled lane's due time to the end of its first message's backoff. A lane that was
    /// due and is still due keeps its place in the schedule.
    pub(crate) fn correct_due(&mut self, now: Millis) {
        if self.due != Millis::NEVER {
            self.due = self.backoff_ends_at().filter(|at| *at > now).unwrap_or(self.due.min(now));
        }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        (self.front.capacity() + self.back.capacity()) * size_of::<PendingMessage>()
    }

    /// The first message's retry time, if it has a retry time.
    pub fn retry_at(&self) -> Option<Millis> {
        self.front.front()?.retry_at
    }

    /// How often the first message has failed.
    pub(crate) fn failures(&self) -> u32 {
        self.front.front().map_or(0, |message| message.failures)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.front.is_empty() && !self.has_pages() && self.back.is_empty()
    }

    pub fn has_pages(&self) -> bool {
        !self.pages.is_empty()
    }

    /// The first message, or the number of the page that must be loaded to get it.
    pub(crate) fn peek(&self) -> Result<Option<PendingMessage>, i64> {
        match self.front.front() {
            None if self.has_pages() => Err(self.pages.start),
            first => Ok(first.or(self.back.first()).copied()),
        }
    }

    /// Removes the message that `peek` returned.
    pub(crate) fn pop(&mut self) {
        if self.front.is_empty() {
            self.front = std::mem::take(&mut self.back).into();
        }
        self.front.pop_front();
    }

    /// Removes the last `wanted` message outside the pages.
    pub(crate) fn remove(
        &mut self,
        wanted: impl Fn(&PendingMessage) -> bool,
    ) -> Option<PendingMessage> {
        if let Some(index) = self.back.iter().rposition(&wanted) {
            if self.front.is_empty() && !self.has_pages() {
                self.unschedule_if_first(index);
            }
            return Some(self.back.remove(index));
        }
        let index = self.front.iter().rposition(&wanted)?;
        self.unschedule_if_first(index);
        self.front.remove(index)
    }

    /// The last `wanted` message before the pages. A message that has been delivered before is
    /// always in that part of the lane.
    pub(crate) fn find_in_front(
        &self,
        wanted: impl Fn(&PendingMessage) -> bool,
    ) -> Option<PendingMessage> {
        self.front.iter().copied().rfind(wanted)
    }

    /// Replaces the message that `find_in_front` returned.
    pub(crate) fn replace(
        &mut self,
        wanted: impl Fn(&PendingMessage) -> bool,
        message: PendingMessage,
    ) {
        if let Some(index) = self.front.iter().rposition(wanted) {
            self.unschedule_if_first(index);
            self.front[index] = message;
        }
    }

    /// Clears the due time if the message at `index` is the first, because the first message
    /// decides when the lane is due.
    fn unschedule_if_first(&mut self, index: usize) {
        if index == 0 {
            self.due = Millis::NEVER;
        }
    }

    pub(crate) fn push_front(&mut self, message: PendingMessage) {
        self.front.push_front(message);
    }

    /// Appends a message. If that fills a page, returns the page's number and content.
    pub(crate) fn push_back(
        &mut self,
        message: PendingMessage,
    ) -> Option<(i64, Vec<PendingMessage>)> {
        if self.front.len() < PAGE_LEN && !self.has_pages() && self.back.is_empty() {
            self.front.push_back(message);
            return None;
        }
        self.back.push(message);
        if self.back.len() < PAGE_LEN {
            return None;
        }
        let page = std::mem::take(&mut self.back);
        self.pages_floor = page
            .iter()
            .filter_map(PendingMessage::pinned_offset)
            .fold(self.pages_floor, Offset::min);
        self.pages.end += 1;
        Some((self.pages.end - 1, page))
    }

    /// Moves the messages of the first page to the front part of the lane.
    pub(crate) fn load_first_page(&mut self, page: Vec<PendingMessage>) {
        self.pages.start += 1;
        // Pinned offsets increase along a lane, so this page's last pinned offset is a floor for
        // the later pages.
        let last_pin = page.iter().rev().find_map(PendingMessage::pinned_offset);
        self.pages_floor =
            if self.has_pages() { last_pin.unwrap_or(self.pages_floor) } else { Offset::NEVER };
        self.front.extend(page);
    }
}

//! The queue of one key's messages that the cursor has passed.

use std::{collections::VecDeque, ops::Range};

use rowmq_api::Mode;
use serde::{Deserialize, Serialize};

use crate::{KeyHash, LogEntry, Millis, NEVER, Offset, Ticket, cursor::binding_key};

/// Tickets in a page.
const PAGE: usize = 128;

/// A key's hash or, for the lane of a single message, a negative number made from its offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LaneId(pub i64);

impl LaneId {
    pub const BEFORE_ALL: Self = Self(i64::MIN);

    /// The lane that a message is in whenever it is in one.
    pub fn for_message(mode: Mode, offset: Offset, entry: &LogEntry) -> Self {
        Self::of(binding_key(mode, entry), offset)
    }

    /// Single messages that fall due together sort by offset, so they return in their order.
    pub(crate) fn of(key: Option<KeyHash>, offset: Offset) -> Self {
        key.map_or(Self(i64::MIN + 1 + offset), Self::from)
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageId {
    pub lane: LaneId,
    pub number: i64,
}

/// A lane keeps only its two ends. The middle is stored in pages, each written once and read once,
/// so a step costs the same whether 2 or 200,000 messages wait.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lane {
    pub(crate) due: Millis,
    front: VecDeque<Ticket>,
    pages: Range<i64>,
    /// No ticket in the pages pins an offset below this.
    pages_floor: Offset,
    back: Vec<Ticket>,
}

impl Default for Lane {
    fn default() -> Self {
        Self {
            due: NEVER,
            front: VecDeque::new(),
            pages: 0..0,
            pages_floor: NEVER,
            back: Vec::new(),
        }
    }
}

impl Lane {
    /// Since when the first message may be handed out. [`NEVER`] while its key is in flight.
    pub fn due(&self) -> Millis {
        self.due
    }

    /// The log must keep everything from this offset on.
    pub fn floor(&self) -> Offset {
        self.ends().filter_map(Ticket::pin).fold(self.pages_floor, Offset::min)
    }

    /// The tickets that are not in pages, first to last.
    pub fn ends(&self) -> impl Iterator<Item = &Ticket> {
        self.front.iter().chain(&self.back)
    }

    pub(crate) fn ends_mut(&mut self) -> impl Iterator<Item = &mut Ticket> {
        self.front.iter_mut().chain(&mut self.back)
    }

    /// When the first message stops waiting for its retry, if it awaits one.
    pub(crate) fn wake_at(&self) -> Option<Millis> {
        self.front.front()?.wake_at()
    }

    /// Moves a scheduled lane to when its first message stops waiting. A lane that is due already
    /// and stays so keeps its place.
    pub(crate) fn correct_due(&mut self, now: Millis) {
        if self.due != NEVER {
            self.due = self.wake_at().filter(|at| *at > now).unwrap_or(self.due.min(now));
        }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        (self.front.capacity() + self.back.capacity()) * size_of::<Ticket>()
    }

    /// When the first message's retry may begin, if it awaits one.
    pub fn retry_at(&self) -> Option<Millis> {
        self.front.front()?.retry_at
    }

    /// How often the first message has failed.
    pub(crate) fn failures(&self) -> u32 {
        self.front.front().map_or(0, |ticket| ticket.failures)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.front.is_empty() && !self.is_long() && self.back.is_empty()
    }

    /// Whether it has pages.
    pub fn is_long(&self) -> bool {
        !self.pages.is_empty()
    }

    /// The first ticket, or the number of the page that it is in.
    pub(crate) fn peek(&self) -> Result<Option<Ticket>, i64> {
        match self.front.front() {
            None if self.is_long() => Err(self.pages.start),
            first => Ok(first.or(self.back.first()).copied()),
        }
    }

    /// Removes the ticket that `peek` gave.
    pub(crate) fn pop(&mut self) {
        if self.front.is_empty() {
            self.front = std::mem::take(&mut self.back).into();
        }
        self.front.pop_front();
    }

    /// Removes the last ticket that is `wanted`, unless it is in a page.
    pub(crate) fn remove(&mut self, wanted: impl Fn(&Ticket) -> bool) -> Option<Ticket> {
        if let Some(index) = self.back.iter().rposition(&wanted) {
            if self.front.is_empty() && !self.is_long() {
                self.unschedule_for(index);
            }
            return Some(self.back.remove(index));
        }
        let index = self.front.iter().rposition(&wanted)?;
        self.unschedule_for(index);
        self.front.remove(index)
    }

    /// The last ticket that is `wanted` before the pages, where all are that have been handed out.
    pub(crate) fn find_in_front(&self, wanted: impl Fn(&Ticket) -> bool) -> Option<Ticket> {
        self.front.iter().copied().rfind(wanted)
    }

    /// Replaces the ticket that `find_in_front` gave.
    pub(crate) fn replace(&mut self, wanted: impl Fn(&Ticket) -> bool, ticket: Ticket) {
        if let Some(index) = self.front.iter().rposition(wanted) {
            self.unschedule_for(index);
            self.front[index] = ticket;
        }
    }

    /// The first ticket decides when the lane is due.
    fn unschedule_for(&mut self, changed: usize) {
        if changed == 0 {
            self.due = NEVER;
        }
    }

    pub(crate) fn push_front(&mut self, ticket: Ticket) {
        self.front.push_front(ticket);
    }

    /// Returns the number and the content of a page, if the ticket has filled one.
    pub(crate) fn push_back(&mut self, ticket: Ticket) -> Option<(i64, Vec<Ticket>)> {
        if self.front.len() < PAGE && !self.is_long() && self.back.is_empty() {
            self.front.push_back(ticket);
            return None;
        }
        self.back.push(ticket);
        if self.back.len() < PAGE {
            return None;
        }
        let page = std::mem::take(&mut self.back);
        self.pages_floor = page.iter().filter_map(Ticket::pin).fold(self.pages_floor, Offset::min);
        self.pages.end += 1;
        Some((self.pages.end - 1, page))
    }

    /// Moves the first page to the front.
    pub(crate) fn unfold(&mut self, page: Vec<Ticket>) {
        self.pages.start += 1;
        // Pins grow along a lane, so this page's last bounds those of the pages behind it.
        let last_pin = page.iter().rev().find_map(Ticket::pin);
        self.pages_floor =
            if self.is_long() { last_pin.unwrap_or(self.pages_floor) } else { NEVER };
        self.front.extend(page);
    }
}

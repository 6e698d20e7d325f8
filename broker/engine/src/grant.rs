//! Choosing the messages for a receive.

use std::collections::{BTreeMap, HashSet, VecDeque};

use rowmq_api::{Mode, Name, Span};

use crate::{
    Cursor, Entry, Handle, KeyHash, LaneId, Lease, LeaseId, LogEntry, Millis, NEVER, Need, Offset,
    Outcome, Ticket, block_of, next_serial,
};

/// The bytes in one answer, unless a single message is larger.
const ANSWER_BYTES: u64 = 8 << 20;
/// The blocks that one receive may touch in a partition, which bounds its reads and writes.
const BLOCKS: usize = 32;
/// The messages that one receive may set aside or drop in a partition before others get the
/// database. A large one counts once more for each 4 KiB, as it has to be read.
const PASSED: usize = 8192;
/// Open leases are kept in memory and listed in the cursor's row, so both have a bound.
const MOST_IN_FLIGHT: i64 = 100_000;
const MOST_LEASES: usize = 8192;
/// A message that has failed this often may never stop, so it no longer goes ahead of the log.
const STUBBORN: u32 = 16;
/// The entries of the log that a cursor keeps from one receive for the next.
pub const KEPT_AHEAD: usize = 256;

/// A receive, as it is filled from one cursor after another.
#[derive(Debug)]
pub struct Grant {
    consumer: Option<Name>,
    deadline: Millis,
    timeout: Option<Span>,
    max_attempts: u32,
    max: u32,
    count: u32,
    bytes: u64,
    suspects: bool,
    unfinished: bool,
    sequential: bool,
    draft: Option<Draft>,
}

/// A message that a receive got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Granted {
    pub handle: Handle,
    pub ticket: Ticket,
    /// The key whose order binds the message, if any does.
    pub key: Option<KeyHash>,
    /// The longest that this attempt may take.
    pub timeout: Option<Span>,
}

/// The part of a grant that comes from one cursor. It survives a [`Need`].
#[derive(Debug, Default)]
struct Draft {
    token: i64,
    granted: Vec<Granted>,
    blocks: BTreeMap<i64, Vec<Entry>>,
    /// The lanes that have had a turn and may have more.
    started: VecDeque<LaneId>,
    /// The lane whose turn it is, and the block that the turn keeps to.
    turn: Option<(LaneId, i64)>,
    /// The keys that get no further message into this grant.
    halted: HashSet<KeyHash>,
    passed: usize,
    /// Until then, the lanes are served however much of the log has been passed.
    passed_in_lanes: bool,
    scanned: bool,
    lanes_closed: bool,
}

impl Grant {
    pub fn new(consumer: Option<Name>, max: u32, deadline: Millis) -> Self {
        let (count, bytes, suspects, unfinished) = Default::default();
        Self {
            consumer,
            deadline,
            timeout: None,
            max_attempts: 0,
            max,
            count,
            bytes,
            suspects,
            unfinished,
            sequential: false,
            draft: None,
        }
    }

    /// A [sequential](crate::Turn) consumer runs a key's later messages even after one has failed.
    /// So it gets a retry without them, or they would run again with every attempt.
    pub fn set_sequential(&mut self, sequential: bool) {
        self.sequential = sequential;
    }

    /// Caps the attempts that are granted from now on, unless a message has a timeout of its own.
    pub fn set_timeout(&mut self, timeout: Option<Span>) {
        self.timeout = timeout;
    }

    /// The policy's present `maxAttempts`, which may be lower than it was when a message lapsed.
    pub fn set_max_attempts(&mut self, max_attempts: u32) {
        self.max_attempts = max_attempts;
    }

    /// The largest batch for a message that has lapsed. Its last attempt is made alone.
    fn batch_limit(&self, ticket: &Ticket) -> Option<u32> {
        let most = ticket.terms.max_attempts.unwrap_or(self.max_attempts);
        let is_last = most != 0 && ticket.failures.saturating_add(1) >= most;
        ticket.batch_limit.map(|limit| if is_last { 1 } else { limit })
    }

    /// How many more messages the receive is likely to look at. The more it has passed, the more
    /// it is likely to pass.
    fn outlook(&self, draft: &Draft) -> usize {
        self.max.saturating_sub(self.count) as usize + draft.passed
    }

    pub fn is_full(&self) -> bool {
        self.count >= self.max || self.bytes >= ANSWER_BYTES
    }

    /// The search through the log was cut short, so an empty grant does not mean an empty queue.
    pub fn is_unfinished(&self) -> bool {
        self.unfinished
    }

    fn admits(&self, draft: &Draft, ticket: &Ticket) -> bool {
        let fits = self.bytes + u64::from(ticket.size) <= ANSWER_BYTES
            && self.suspects == ticket.batch_limit.is_some()
            && self.batch_limit(ticket).is_none_or(|limit| self.count < limit)
            && (draft.blocks.len() < BLOCKS || draft.blocks.contains_key(&block_of(ticket.offset)));
        !self.is_full() && (self.count == 0 || fits)
    }
}

impl Cursor {
    /// Leases messages to `grant`, from a partition that ends at `head`. They are returned in the
    /// order in which they must be handled.
    pub fn grant(
        &mut self,
        grant: &mut Grant,
        head: Offset,
        now: Millis,
    ) -> Result<Vec<Granted>, Need> {
        self.leases.require_open()?;
        let mut draft = match grant.draft.take() {
            Some(draft) => draft,
            None if self.is_saturated() => return Ok(Vec::new()),
            None => Draft { token: next_serial(self.ledger.last_token, now), ..Draft::default() },
        };
        if let Err(need) = self.fill(grant, &mut draft, head, now) {
            grant.draft = Some(draft);
            return Err(need);
        }
        self.ahead.truncate(KEPT_AHEAD);
        self.ahead.shrink_to(if self.ahead.is_empty() { 0 } else { KEPT_AHEAD });
        for (block, mut entries) in draft.blocks {
            entries.sort_unstable_by_key(|entry| entry.ticket.offset);
            let (id, consumer) = (LeaseId { token: draft.token, block }, grant.consumer.clone());
            self.leases.open(Lease {
                id,
                consumer,
                granted_at: now,
                edits: 0,
                entries,
                notes: Vec::new(),
            });
            self.ledger.last_token = draft.token;
        }
        Ok(draft.granted)
    }

    /// So much is in flight that a receive gets nothing until some of it is settled or lapses,
    /// whatever [`has_work`](crate::Progress::has_work) says. Ask after an operation has run.
    pub fn is_saturated(&self) -> bool {
        self.progress.in_flight >= MOST_IN_FLIGHT || self.leases.has_open(MOST_LEASES)
    }

    /// Due lanes go first, so that they drain and the cursor gets back to the cheap path. Then
    /// comes the log, and last the lanes that have had a turn already.
    fn fill(
        &mut self,
        grant: &mut Grant,
        draft: &mut Draft,
        head: Offset,
        now: Millis,
    ) -> Result<(), Need> {
        while !grant.is_full() {
            if let Some((lane, block)) = draft.turn {
                self.take_turn(grant, draft, lane, block, now)?;
                continue;
            }
            let due = if draft.lanes_closed { None } else { self.lanes.next_due(now)? };
            if !draft.scanned && due.is_none_or(|lane| self.yields_to_log(lane)) {
                self.scan(grant, draft, head, now)?;
                draft.scanned = true;
                continue;
            }
            let Some(lane) = due.or(draft.started.front().copied()) else { break };
            if draft.passed >= PASSED && draft.passed_in_lanes {
                grant.unfinished = true;
                break;
            }
            let first = self.first_in_lane(lane, grant.outlook(draft), now)?;
            if let Some(ticket) = first {
                let is_void = self.is_void(&ticket, now)?;
                // The lane was due for an expiry that a longer `ttl` has put off.
                let is_postponed = due.is_some() && ticket.wake_at().is_some_and(|at| at > now);
                if is_void {
                    self.pop(lane, &ticket);
                    self.drop_message(ticket, true);
                    self.schedule(lane, now);
                }
                if is_void || is_postponed {
                    (draft.passed, draft.passed_in_lanes) = (draft.passed + 1, true);
                    continue;
                }
            }
            let first = first.filter(|ticket| is_takeable(grant, draft, ticket, now));
            draft.turn = first.map(|ticket| (lane, block_of(ticket.offset)));
            match due {
                // The lane stays first in the schedule, so the next receive starts with it.
                Some(_) => draft.lanes_closed = first.is_none(),
                None => drop(draft.started.pop_front()),
            }
        }
        Ok(())
    }

    /// A lane that is long, or whose first message keeps failing, would keep the log waiting until
    /// it has drained, so the two take turns. A `Serial` log has to wait for its lane anyway.
    fn yields_to_log(&self, id: LaneId) -> bool {
        let Some(lane) = self.lanes.get(id).filter(|_| self.mode != Mode::Serial) else {
            return false;
        };
        (lane.is_long() || lane.failures() >= STUBBORN) && self.ledger.scanned_at <= lane.due
    }

    /// Takes a lane's first messages as far as they lie in one block. Few keys then give long runs
    /// and leave the other keys to other consumers, and many keys give reads that stay close.
    fn take_turn(
        &mut self,
        grant: &mut Grant,
        draft: &mut Draft,
        id: LaneId,
        block: i64,
        now: Millis,
    ) -> Result<(), Need> {
        while !grant.is_full()
            && let Some(ticket) = self.first_in_lane(id, grant.outlook(draft), now)?
            && is_takeable(grant, draft, &ticket, now)
        {
            if block_of(ticket.offset) != block || self.is_void(&ticket, now)? {
                draft.started.push_back(id);
                break;
            }
            self.pop(id, &ticket);
            self.take(grant, draft, Ticket { retry_at: None, ..ticket }, id.key(), now);
            let was_nacked = ticket.failures > 0 && ticket.batch_limit.is_none();
            if grant.sequential && was_nacked {
                draft.halted.extend(id.key());
                break;
            }
        }
        draft.turn = None;
        Ok(())
    }

    /// Takes `first` off its lane, and the lane off the schedule.
    fn pop(&mut self, id: LaneId, first: &Ticket) {
        self.lanes.edit(id, |lane| {
            lane.pop();
            lane.due = NEVER;
        });
        self.progress.aside -= 1;
        self.progress.retrying -= i64::from(first.retry_at.is_some());
    }

    /// Whether a message has expired or been dismissed.
    fn is_void(&self, ticket: &Ticket, now: Millis) -> Result<bool, Need> {
        if self.progress.dismissed > 0 {
            self.dismissals.require(ticket.offset)?;
        }
        Ok(ticket.has_expired(now) || self.dismissals.has(ticket))
    }

    /// Settles a message without delivering it. Ask `is_void` first.
    fn drop_message(&mut self, ticket: Ticket, expired: bool) {
        if self.dismissals.remove(&ticket) {
            self.progress.dismissed -= 1;
        } else {
            self.finish(ticket);
            self.progress.totals.expired += i64::from(expired);
        }
    }

    /// Walks the log, taking the messages of free keys and setting the others aside.
    fn scan(
        &mut self,
        grant: &mut Grant,
        draft: &mut Draft,
        head: Offset,
        now: Millis,
    ) -> Result<(), Need> {
        while self.progress.next < head && !grant.is_full() && !grant.suspects {
            if draft.passed >= PASSED {
                grant.unfinished = true;
                break;
            }
            let (from, wanted) = (self.progress.next, grant.outlook(draft));
            let entry @ LogEntry { key, .. } =
                *self.ahead.front().ok_or(Need::Log { from, wanted })?;
            if key.is_some_and(|key| !self.lanes.is_known(key.into())) {
                self.require_lanes(
                    self.ahead.iter().take(wanted + 64).filter_map(|next| next.key),
                )?;
            }
            let ticket = Ticket::new(from, entry);
            let effort = 1 + entry.size as usize / 4096;
            match key.filter(|key| self.is_blocked(*key, draft)) {
                _ if self.is_void(&ticket, now)? || entry.unwanted => {
                    self.drop_message(ticket, !entry.unwanted);
                    draft.passed += effort;
                }
                // Nothing behind it is free either.
                Some(_) if self.mode == Mode::Serial => break,
                Some(key) => {
                    self.set_aside(key.into(), ticket, now);
                    draft.passed += effort;
                }
                None if grant.admits(draft, &ticket) => self.take(grant, draft, ticket, key, now),
                None => break,
            }
            self.ahead.pop_front();
            self.progress.next += 1;
            self.ledger.scanned_at = now;
        }
        Ok(())
    }

    fn is_blocked(&self, key: KeyHash, draft: &Draft) -> bool {
        self.lanes.get(key.into()).is_some()
            || self.leases.holder(key).is_some_and(|holder| holder != draft.token)
            || draft.halted.contains(&key)
    }

    fn take(
        &mut self,
        grant: &mut Grant,
        draft: &mut Draft,
        ticket: Ticket,
        key: Option<KeyHash>,
        now: Millis,
    ) {
        let timeout = ticket.terms.timeout.map(Span::from_millis).or(grant.timeout);
        let latest = timeout.map(|timeout| now + timeout.millis());
        let handle = Handle { token: draft.token, offset: ticket.offset };
        let entry = Entry {
            ticket,
            key,
            position: grant.count,
            outcome: Outcome::Held,
            until: grant.deadline.min(latest.unwrap_or(NEVER)),
            latest,
            note: None,
        };
        self.leases.mark(handle, &entry);
        self.progress.in_flight += 1;
        self.ledger.delivered += 1;
        draft.blocks.entry(block_of(ticket.offset)).or_default().push(entry);
        draft.granted.push(Granted { handle, ticket, key, timeout });
        grant.count += 1;
        grant.bytes += u64::from(ticket.size);
        grant.suspects = ticket.batch_limit.is_some();
        grant.max = grant.max.min(grant.batch_limit(&ticket).unwrap_or(u32::MAX));
    }
}

fn is_takeable(grant: &Grant, draft: &Draft, ticket: &Ticket, now: Millis) -> bool {
    ticket.retry_at.is_none_or(|at| at <= now) && grant.admits(draft, ticket)
}

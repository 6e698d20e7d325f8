//! Choosing the messages for a receive.

use std::collections::{BTreeMap, HashSet, VecDeque};

use rowmq_api::{Mode, Name, Span};

use crate::{
    Cursor, DeliveryId, KeyHash, LaneId, Lease, LeaseEntry, LeaseId, LogEntry, Millis, Need,
    Offset, Outcome, PendingMessage, block_of, cursor::MAX_LEASES_WITHOUT_INDEX, next_serial,
};

/// The most bytes in one receive, unless a single message is larger.
const MAX_RECEIVE_BYTES: u64 = 8 << 20;
/// The most blocks that one receive may take messages from in a partition. This bounds the reads
/// and writes of the receive.
const MAX_BLOCKS: usize = 32;
/// The most messages that one receive may skip (move to a lane, or drop) in a partition, so that
/// other work gets to use the database. A large message counts once more for each 4 KiB, because it
/// has to be read.
const MAX_SKIPPED: usize = 8192;
/// The most messages in flight in a cursor. A seek or a step of the clock rewrites all their leases.
const MAX_IN_FLIGHT: i64 = 100_000;
/// A message that has failed this often may never succeed, so its lane stops having priority over
/// the log.
const MANY_FAILURES: u32 = 16;
/// The most log entries that a cursor keeps from one receive for the next.
pub const MAX_READ_AHEAD: usize = 256;

/// The state of one receive while it is filled from one cursor after another.
#[derive(Debug)]
pub struct Grant {
    consumer: Option<Name>,
    deadline: Millis,
    timeout: Option<Span>,
    max_attempts: u32,
    max: u32,
    count: u32,
    bytes: u64,
    /// The receive holds suspects (see [`PendingMessage::batch_limit`]), so it takes no other
    /// messages.
    has_suspects: bool,
    unfinished: bool,
    sequential: bool,
    partial: Option<PartialGrant>,
}

/// A message that a receive got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Granted {
    pub delivery_id: DeliveryId,
    pub message: PendingMessage,
    /// The key by which the message is ordered, if any.
    pub key: Option<KeyHash>,
    /// The longest that this attempt may take.
    pub timeout: Option<Span>,
}

/// The part of a grant that comes from one cursor. It is kept when the call returns a [`Need`], so
/// that the repeated call continues where it stopped.
#[derive(Debug, Default)]
struct PartialGrant {
    token: i64,
    granted: Vec<Granted>,
    blocks: BTreeMap<i64, Vec<LeaseEntry>>,
    /// Lanes that have given messages to this grant and may have more in another block.
    started_lanes: VecDeque<LaneId>,
    /// The lane that messages are being taken from, and the block that they must be in.
    current_lane: Option<(LaneId, i64)>,
    /// Keys of which this grant takes no more messages.
    stopped_keys: HashSet<KeyHash>,
    /// Counts towards [`MAX_SKIPPED`].
    skipped: usize,
    /// A message in a lane was skipped. Until that happens, lanes are served even if the scan of
    /// the log has reached [`MAX_SKIPPED`].
    skipped_in_lanes: bool,
    log_scanned: bool,
    /// The first due lane does not fit into this grant, so no further due lane is tried.
    lanes_closed: bool,
}

impl Grant {
    /// A receive of at most `max` messages, whose leases end at `deadline`.
    pub fn new(consumer: Option<Name>, max: u32, deadline: Millis) -> Self {
        Self {
            consumer,
            deadline,
            timeout: None,
            max_attempts: 0,
            max,
            count: 0,
            bytes: 0,
            has_suspects: false,
            unfinished: false,
            sequential: false,
            partial: None,
        }
    }

    /// Marks the receive as that of a [sequential consumer](crate::SequentialDelivery), which
    /// processes a key's later messages even after an earlier message has failed. Such a consumer
    /// gets a retry without the later messages of its key, or it would process them again with
    /// every attempt.
    pub fn set_sequential(&mut self, sequential: bool) {
        self.sequential = sequential;
    }

    /// Sets the timeout of the attempts that are granted from now on. A message's own timeout
    /// overrides it.
    pub fn set_timeout(&mut self, timeout: Option<Span>) {
        self.timeout = timeout;
    }

    /// Sets the retry policy's current `maxAttempts`, which may be lower than it was when a
    /// message's lease expired.
    pub fn set_max_attempts(&mut self, max_attempts: u32) {
        self.max_attempts = max_attempts;
    }

    /// The largest receive that a suspect may be in. Its last attempt is delivered alone.
    fn batch_limit(&self, message: &PendingMessage) -> Option<u32> {
        let max_attempts = message.limits.max_attempts.unwrap_or(self.max_attempts);
        let is_last = max_attempts != 0 && message.failures.saturating_add(1) >= max_attempts;
        message.batch_limit.map(|limit| if is_last { 1 } else { limit })
    }

    /// Estimates how many more messages the receive will look at. A receive that has skipped many
    /// messages is likely to skip many more.
    fn expected_reads(&self, partial: &PartialGrant) -> usize {
        self.max.saturating_sub(self.count) as usize + partial.skipped
    }

    pub fn is_full(&self) -> bool {
        self.count >= self.max || self.bytes >= MAX_RECEIVE_BYTES
    }

    /// The search through the log was cut short, so an empty grant does not mean an empty queue.
    pub fn is_unfinished(&self) -> bool {
        self.unfinished
    }

    fn has_room_for(&self, partial: &PartialGrant, message: &PendingMessage) -> bool {
        let fits = self.bytes + u64::from(message.size) <= MAX_RECEIVE_BYTES
            && self.has_suspects == message.batch_limit.is_some()
            && self.batch_limit(message).is_none_or(|limit| self.count < limit)
            && (partial.blocks.len() < MAX_BLOCKS
                || partial.blocks.contains_key(&block_of(message.offset)));
        !self.is_full() && (self.count == 0 || fits)
    }
}

impl Cursor {
    /// Leases messages to `grant`, from a partition that ends at `head`. Returns them in the order
    /// in which they must be processed.
    pub fn grant(
        &mut self,
        grant: &mut Grant,
        head: Offset,
        now: Millis,
    ) -> Result<Vec<Granted>, Need> {
        self.leases.require_listed()?;
        let mut partial = match grant.partial.take() {
            Some(partial) => partial,
            None if self.is_saturated() => return Ok(Vec::new()),
            None => PartialGrant {
                token: next_serial(self.state.last_token, now),
                ..PartialGrant::default()
            },
        };
        if let Err(need) = self.fill(grant, &mut partial, head, now) {
            grant.partial = Some(partial);
            return Err(need);
        }
        self.read_ahead.truncate(MAX_READ_AHEAD);
        self.read_ahead.shrink_to(if self.read_ahead.is_empty() { 0 } else { MAX_READ_AHEAD });
        for (block, mut entries) in partial.blocks {
            entries.sort_unstable_by_key(|entry| entry.message.offset);
            let id = LeaseId { token: partial.token, block };
            let consumer = grant.consumer.clone();
            self.leases.open(Lease {
                id,
                consumer,
                granted_at: now,
                version: 0,
                entries,
                notes: Vec::new(),
            });
            self.state.last_token = partial.token;
        }
        Ok(partial.granted)
    }

    /// Whether so much is in flight that a receive gets nothing until some messages are settled or
    /// their leases expire, whatever [`has_work`](crate::Progress::has_work) says. Call this after
    /// an operation has run, so that the listed leases are loaded.
    pub fn is_saturated(&self) -> bool {
        self.progress.in_flight >= MAX_IN_FLIGHT
            || self.leases.listed_count() >= MAX_LEASES_WITHOUT_INDEX
    }

    /// Serves due lanes first, so that they drain and the cursor returns to reading only the log,
    /// which is cheaper. Then scans the log. Last come the lanes that have already given messages
    /// to this grant.
    fn fill(
        &mut self,
        grant: &mut Grant,
        partial: &mut PartialGrant,
        head: Offset,
        now: Millis,
    ) -> Result<(), Need> {
        while !grant.is_full() {
            if let Some((lane, block)) = partial.current_lane {
                self.take_from_lane(grant, partial, lane, block, now)?;
                continue;
            }
            let due = if partial.lanes_closed { None } else { self.lanes.next_due(now)? };
            if !partial.log_scanned && due.is_none_or(|lane| self.yields_to_log(lane)) {
                self.scan(grant, partial, head, now)?;
                partial.log_scanned = true;
                continue;
            }
            let Some(lane) = due.or(partial.started_lanes.front().copied()) else { break };
            if partial.skipped >= MAX_SKIPPED && partial.skipped_in_lanes {
                grant.unfinished = true;
                break;
            }
            let first = self.first_in_lane(lane, grant.expected_reads(partial), now)?;
            if let Some(message) = first {
                let must_drop = self.must_drop(&message, now)?;
                // The lane was due because its first message would expire, but the topic's `ttl`
                // has been raised since.
                let is_postponed =
                    due.is_some() && message.backoff_ends_at().is_some_and(|at| at > now);
                if must_drop {
                    self.pop_from_lane(lane, &message);
                    self.drop_message(message, true);
                    self.schedule(lane, now);
                }
                if must_drop || is_postponed {
                    partial.skipped += 1;
                    partial.skipped_in_lanes = true;
                    continue;
                }
            }
            let first = first.filter(|message| is_takeable(grant, partial, message, now));
            partial.current_lane = first.map(|message| (lane, block_of(message.offset)));
            match due {
                // The lane stays first in the schedule, so the next receive starts with it.
                Some(_) => partial.lanes_closed = first.is_none(),
                None => drop(partial.started_lanes.pop_front()),
            }
        }
        Ok(())
    }

    /// Whether the log is served before this due lane. A lane that has pages, or whose first
    /// message keeps failing, would make the log wait until the lane is empty, so the lane and the
    /// log alternate. In `Serial` mode the log must wait for the lane anyway.
    fn yields_to_log(&self, id: LaneId) -> bool {
        let Some(lane) = self.lanes.get(id).filter(|_| self.mode != Mode::Serial) else {
            return false;
        };
        (lane.has_pages() || lane.failures() >= MANY_FAILURES) && self.state.scanned_at <= lane.due
    }

    /// Takes messages from the front of a lane while they are in `block`. With few keys, a receive
    /// then gets long runs of one key and leaves the other keys to other consumers. With many keys,
    /// its reads stay close together in the log.
    fn take_from_lane(
        &mut self,
        grant: &mut Grant,
        partial: &mut PartialGrant,
        id: LaneId,
        block: i64,
        now: Millis,
    ) -> Result<(), Need> {
        while !grant.is_full()
            && let Some(message) = self.first_in_lane(id, grant.expected_reads(partial), now)?
            && is_takeable(grant, partial, &message, now)
        {
            if block_of(message.offset) != block || self.must_drop(&message, now)? {
                partial.started_lanes.push_back(id);
                break;
            }
            self.pop_from_lane(id, &message);
            self.add_to_grant(
                grant,
                partial,
                PendingMessage { retry_at: None, ..message },
                id.key(),
                now,
            );
            let was_nacked = message.failures > 0 && message.batch_limit.is_none();
            if grant.sequential && was_nacked {
                partial.stopped_keys.extend(id.key());
                break;
            }
        }
        partial.current_lane = None;
        Ok(())
    }

    /// Removes `first` from its lane, and the lane from the schedule.
    fn pop_from_lane(&mut self, id: LaneId, first: &PendingMessage) {
        self.lanes.edit(id, |lane| {
            lane.pop();
            lane.due = Millis::NEVER;
        });
        self.progress.in_lanes -= 1;
        self.progress.retrying -= i64::from(first.retry_at.is_some());
    }

    /// Whether a message has expired or been dismissed.
    fn must_drop(&self, message: &PendingMessage, now: Millis) -> Result<bool, Need> {
        if self.progress.dismissed > 0 {
            self.dismissals.require(message.offset)?;
        }
        Ok(message.has_expired(now) || self.dismissals.has(message))
    }

    /// Settles a message without delivering it. Call `must_drop` first, which loads the dismissals.
    fn drop_message(&mut self, message: PendingMessage, expired: bool) {
        if self.dismissals.remove(&message) {
            self.progress.dismissed -= 1;
        } else {
            self.count_settled(message);
            self.progress.totals.expired += i64::from(expired);
        }
    }

    /// Reads the log from `next` on. Takes the messages whose keys are free, and moves the others
    /// to lanes.
    fn scan(
        &mut self,
        grant: &mut Grant,
        partial: &mut PartialGrant,
        head: Offset,
        now: Millis,
    ) -> Result<(), Need> {
        while self.progress.next < head && !grant.is_full() && !grant.has_suspects {
            if partial.skipped >= MAX_SKIPPED {
                grant.unfinished = true;
                break;
            }
            let from = self.progress.next;
            let wanted = grant.expected_reads(partial);
            let entry @ LogEntry { key, .. } =
                *self.read_ahead.front().ok_or(Need::Log { from, wanted })?;
            if key.is_some_and(|key| !self.knows_key(key)) {
                self.require_keys(
                    self.read_ahead.iter().take(wanted + 64).filter_map(|next| next.key),
                )?;
            }
            let message = PendingMessage::new(from, entry);
            let cost = 1 + entry.size as usize / 4096;
            match key.filter(|key| self.is_blocked(*key, partial)) {
                _ if self.must_drop(&message, now)? || entry.filtered_out => {
                    self.drop_message(message, !entry.filtered_out);
                    partial.skipped += cost;
                }
                // A `Serial` partition is one key, so every later message is blocked too.
                Some(_) if self.mode == Mode::Serial => break,
                Some(key) => {
                    self.append_to_lane(key.into(), message, now);
                    partial.skipped += cost;
                }
                None if grant.has_room_for(partial, &message) => {
                    self.add_to_grant(grant, partial, message, key, now)
                }
                None => break,
            }
            self.read_ahead.pop_front();
            self.progress.next += 1;
            self.state.scanned_at = now;
        }
        Ok(())
    }

    /// Whether a message of `key` must wait, because earlier messages of the key wait or are held
    /// by another receive.
    fn is_blocked(&self, key: KeyHash, partial: &PartialGrant) -> bool {
        self.lanes.get(key.into()).is_some()
            || self.leases.holder(key).is_some_and(|holder| holder != partial.token)
            || partial.stopped_keys.contains(&key)
    }

    fn add_to_grant(
        &mut self,
        grant: &mut Grant,
        partial: &mut PartialGrant,
        message: PendingMessage,
        key: Option<KeyHash>,
        now: Millis,
    ) {
        let timeout = message.limits.timeout.or(grant.timeout);
        let timeout_at = timeout.map(|timeout| now + timeout);
        let delivery_id = DeliveryId { token: partial.token, offset: message.offset };
        let entry = LeaseEntry {
            message,
            key,
            position: grant.count,
            outcome: Outcome::Held,
            until: grant.deadline.min(timeout_at.unwrap_or(Millis::NEVER)),
            timeout_at,
            note: None,
        };
        self.leases.mark_busy(delivery_id, &entry);
        self.progress.in_flight += 1;
        self.state.delivered += 1;
        partial.blocks.entry(block_of(message.offset)).or_default().push(entry);
        partial.granted.push(Granted { delivery_id, message, key, timeout });
        grant.count += 1;
        grant.bytes += u64::from(message.size);
        grant.has_suspects = message.batch_limit.is_some();
        grant.max = grant.max.min(grant.batch_limit(&message).unwrap_or(u32::MAX));
    }
}

fn is_takeable(
    grant: &Grant,
    partial: &PartialGrant,
    message: &PendingMessage,
    now: Millis,
) -> bool {
    message.retry_at.is_none_or(|at| at <= now) && grant.has_room_for(partial, message)
}

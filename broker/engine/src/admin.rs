//! An admin's operations on single messages of a group: dismiss, reschedule, replay and erase.

use crate::{
    BLOCK_LEN, Cursor, DeliveryId, DeliveryLimits, LaneId, LogEntry, Millis, Need, Offset, Outcome,
    PendingMessage, block_of, cursor::ordering_key,
};

/// The most dismissed messages that one operation passes.
const MAX_PASSED: usize = 64 * BLOCK_LEN as usize;

/// An unsettled message that an admin's operation applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SelectedMessage {
    pub offset: Offset,
    pub entry: LogEntry,
    /// The operation applies to the replayed copy, and not to the message in the log.
    pub replayed: bool,
}

impl SelectedMessage {
    fn is(&self, message: &PendingMessage) -> bool {
        (self.offset, self.replayed) == (message.offset, message.replayed)
    }
}

/// What becomes of a dismissed message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Disposition {
    Settled,
    Dead { reason: String },
}

impl Cursor {
    /// Removes messages from the group, whether they are in the log, in a lane or in flight. Their
    /// receipts become stale, and the later messages of their keys can be delivered.
    pub fn dismiss(
        &mut self,
        selection: &[SelectedMessage],
        disposition: &Disposition,
        now: Millis,
    ) -> Result<(), Need> {
        self.require_selection(selection)?;
        self.require_deliveries(selection)?;
        for selected in selection {
            let lane = self.lane_of(selected);
            let held = self
                .delivery_of(selected)
                .and_then(|it| self.end_delivery(it, Outcome::Withdrawn, now));
            let message = if let Some(entry) = held {
                entry.message
            } else if let Some(waiting) = self.remove_from_lane(selected) {
                waiting
            } else {
                let replayed = selected.replayed;
                let message = PendingMessage {
                    replayed,
                    ..PendingMessage::new(selected.offset, selected.entry)
                };
                self.dismissals.add(&message);
                self.progress.dismissed += 1;
                message
            };
            match disposition {
                Disposition::Settled => self.count_settled(message),
                Disposition::Dead { reason } => self.dead_letter(message, Some(reason.clone())),
            }
            self.schedule(lane, now);
        }
        Ok(())
    }

    /// Moves the cursor past the dismissed messages at its position. Otherwise they would keep the
    /// log until the next receive, and count as the oldest ready messages.
    pub fn pass_dismissed(&mut self) -> Result<(), Need> {
        self.leases.require_listed()?;
        for _ in 0..MAX_PASSED {
            if self.progress.dismissed == 0 {
                break;
            }
            let next = PendingMessage::new(self.progress.next, LogEntry::default());
            self.dismissals.require(next.offset)?;
            if !self.dismissals.remove(&next) {
                break;
            }
            self.read_ahead.pop_front();
            self.progress.next += 1;
            self.progress.dismissed -= 1;
        }
        Ok(())
    }

    /// Makes messages that wait for a retry use stored copies instead of the log. They keep their
    /// places and their attempts, and no longer expire. The caller stores the copies.
    pub fn use_copies(&mut self, selection: &[SelectedMessage], now: Millis) -> Result<(), Need> {
        self.require_selection(selection)?;
        for selected in selection {
            let lane = self.lane_of(selected);
            let is_selected = |message: &PendingMessage| selected.is(message);
            let found = self.lanes.get(lane).and_then(|lane| lane.find_in_front(is_selected));
            let Some(mut message) = found else { continue };
            (message.replayed, message.limits.expires_at) = (true, None);
            self.lanes.edit(lane, |lane| lane.replace(is_selected, message));
            self.schedule(lane, now);
        }
        Ok(())
    }

    /// Removes the reasons and the notes that consumers gave with these deliveries.
    pub fn erase_notes(&mut self, deliveries: &[DeliveryId]) -> Result<(), Need> {
        self.leases.require_listed()?;
        self.leases.require(deliveries.iter().map(|it| it.lease_id()))?;
        deliveries.iter().for_each(|delivery_id| self.leases.erase_note(*delivery_id));
        Ok(())
    }

    /// Changes the retry time and the remaining attempts of messages that wait for a retry.
    pub fn reschedule(
        &mut self,
        selection: &[SelectedMessage],
        retry_at: Option<Millis>,
        attempts_left: Option<u32>,
        now: Millis,
    ) -> Result<(), Need> {
        self.require_selection(selection)?;
        for selected in selection {
            let lane = self.lane_of(selected);
            let is_selected = |message: &PendingMessage| selected.is(message);
            let found = self.lanes.get(lane).and_then(|lane| lane.find_in_front(is_selected));
            let Some(mut message) = found.filter(|it| !self.dismissals.has(it)) else { continue };
            if let Some(at) = retry_at {
                self.progress.retrying += i64::from(message.retry_at.is_none());
                message.retry_at = Some(at);
                message.limits.expires_at =
                    selected.entry.limits.expires_at.filter(|_| !message.replayed);
            }
            if let Some(left) = attempts_left {
                message.limits.max_attempts = Some(message.failures.saturating_add(left));
                // A suspect's last attempt is delivered alone.
                message.batch_limit =
                    message.batch_limit.map(|limit| if left > 1 { limit } else { 1 });
            }
            self.lanes.edit(lane, |lane| lane.replace(is_selected, message));
            self.schedule(lane, now);
        }
        Ok(())
    }

    /// Appends dead letters to their keys' lanes, with no failed attempts.
    pub fn replay(&mut self, dead: &[(Offset, LogEntry)], now: Millis) -> Result<(), Need> {
        self.redeliver(dead, now)?;
        self.subtract_dead_letters(dead.len());
        Ok(())
    }

    /// Appends settled messages to their keys' lanes, with no failed attempts and no expiry. The
    /// caller stores their copies.
    pub fn redeliver(&mut self, messages: &[(Offset, LogEntry)], now: Millis) -> Result<(), Need> {
        self.leases.require_listed()?;
        let mode = self.mode;
        let key = |entry: &LogEntry| ordering_key(mode, entry);
        self.require_keys(messages.iter().filter_map(|(_, entry)| key(entry)))?;
        for (offset, entry) in messages {
            let limits = DeliveryLimits { expires_at: None, ..entry.limits };
            let message =
                PendingMessage { replayed: true, limits, ..PendingMessage::new(*offset, *entry) };
            self.append_to_lane(LaneId::of(key(entry), *offset), message, now);
            self.progress.settled_bytes -= i64::from(entry.size);
        }
        Ok(())
    }

    /// Records that the caller deletes `count` dead letters. Call this after another operation,
    /// because [`Cursor::take_changes`] returns nothing until the listed leases are loaded.
    pub fn subtract_dead_letters(&mut self, count: usize) {
        self.progress.dead -= count as i64;
    }

    fn require_selection(&self, selection: &[SelectedMessage]) -> Result<(), Need> {
        self.leases.require_listed()?;
        if self.progress.dismissed > 0 {
            selection.iter().try_for_each(|selected| self.dismissals.require(selected.offset))?;
        }
        let lanes = selection.iter().map(|selected| self.lane_of(selected));
        self.lanes.require(lanes.clone())?;
        self.leases.require_keys(lanes.filter_map(LaneId::key))
    }

    /// Requires the indexed leases that hold the selected messages or their keys.
    fn require_deliveries(&self, selection: &[SelectedMessage]) -> Result<(), Need> {
        if self.leases.is_all_loaded() {
            return Ok(());
        }
        let mut keys = Vec::new();
        for selected in selection.iter().filter(|it| it.replayed || it.offset < self.progress.next)
        {
            match self.delivery_of(selected).and_then(|held| self.leases.entry(held)) {
                Some(entry) => keys.extend(entry.key),
                None => self.leases.require_block(block_of(selected.offset))?,
            }
        }
        self.leases.require_keys(keys.into_iter())
    }

    fn lane_of(&self, selected: &SelectedMessage) -> LaneId {
        LaneId::for_message(self.mode, selected.offset, &selected.entry)
    }

    fn delivery_of(&self, selected: &SelectedMessage) -> Option<DeliveryId> {
        let in_block = self.leases.in_block(block_of(selected.offset));
        let mut delivery_ids =
            in_block.map(|lease| DeliveryId { token: lease.id.token, offset: selected.offset });
        delivery_ids.find(|delivery_id| {
            self.leases
                .entry(*delivery_id)
                .is_some_and(|it| it.is_held() && selected.is(&it.message))
        })
    }

    /// Removes a message from its lane, unless it is in a page. A retry is never in a page, so a
    /// dismissed retry never stays behind to block its key.
    fn remove_from_lane(&mut self, selected: &SelectedMessage) -> Option<PendingMessage> {
        let id = self.lane_of(selected);
        let is_selected = |message: &PendingMessage| selected.is(message);
        self.lanes.get(id)?.unpaged().find(|message| is_selected(message))?;
        let message = self.lanes.edit(id, |lane| lane.remove(is_selected))?;
        self.progress.in_lanes -= 1;
        self.progress.retrying -= i64::from(message.retry_at.is_some());
        Some(message)
    }
}

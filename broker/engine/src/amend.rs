//! What an admin does to single messages of a group.

use crate::{
    Cursor, Handle, LaneId, LogEntry, Millis, Need, Offset, Outcome, Terms, Ticket, block_of,
    cursor::binding_key,
};

/// A message that the group has yet to settle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subject {
    pub offset: Offset,
    pub entry: LogEntry,
    /// It is the copy that was replayed, and not the one in the log.
    pub replayed: bool,
}

impl Subject {
    fn is(&self, ticket: &Ticket) -> bool {
        (self.offset, self.replayed) == (ticket.offset, ticket.replayed)
    }
}

/// What becomes of a message that is taken from its group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    Settled,
    Dead { reason: String },
}

impl Cursor {
    /// Takes messages from the group, wherever they wait. Their receipts turn stale, and their keys
    /// go on.
    pub fn dismiss(&mut self, subjects: &[Subject], fate: &Fate, now: Millis) -> Result<(), Need> {
        self.require_subjects(subjects)?;
        if self.progress.dismissed > 0 {
            subjects.iter().try_for_each(|subject| self.dismissals.require(subject.offset))?;
        }
        for subject in subjects {
            let lane = self.lane_of(subject);
            let held = self.handle_of(subject).and_then(|it| self.end(it, Outcome::Withdrawn, now));
            let ticket = if let Some(entry) = held {
                entry.ticket
            } else if let Some(first) = self.first_in_lane(subject) {
                self.pop(lane, &first);
                first
            } else {
                let replayed = subject.replayed;
                let ticket = Ticket { replayed, ..Ticket::new(subject.offset, subject.entry) };
                self.dismissals.add(&ticket);
                self.progress.dismissed += 1;
                ticket
            };
            match fate {
                Fate::Settled => self.finish(ticket),
                Fate::Dead { reason } => self.bury(ticket, Some(reason.clone())),
            }
            self.schedule(lane, now);
        }
        Ok(())
    }

    /// Changes when messages that wait for a retry get it, and how many attempts they have left.
    pub fn reschedule(
        &mut self,
        subjects: &[Subject],
        retry_at: Option<Millis>,
        attempts_left: Option<u32>,
        now: Millis,
    ) -> Result<(), Need> {
        self.require_subjects(subjects)?;
        for subject in subjects {
            let Some(mut ticket) = self.first_in_lane(subject) else { continue };
            let lane = self.lane_of(subject);
            self.pop(lane, &ticket);
            if let Some(at) = retry_at {
                ticket.retry_at = Some(at.min(ticket.terms.expires_at.unwrap_or(at)));
            }
            if let Some(left) = attempts_left {
                ticket.terms.max_attempts = Some(ticket.failures.saturating_add(left));
            }
            self.put_back(lane, ticket);
            self.schedule(lane, now);
        }
        Ok(())
    }

    /// Puts dead letters at the back of their keys' lanes, with fresh attempts.
    pub fn replay(&mut self, dead: &[(Offset, LogEntry)], now: Millis) -> Result<(), Need> {
        self.redeliver(dead, now)?;
        self.forget_dead(dead.len());
        Ok(())
    }

    /// Does the same with messages that are settled. The caller stores their copies.
    pub fn redeliver(&mut self, messages: &[(Offset, LogEntry)], now: Millis) -> Result<(), Need> {
        self.leases.require_open()?;
        let mode = self.mode;
        let key = |entry: &LogEntry| binding_key(mode, entry);
        self.require_lanes(messages.iter().filter_map(|(_, entry)| key(entry)))?;
        for (offset, entry) in messages {
            let terms = Terms { expires_at: None, ..entry.terms };
            let ticket = Ticket { replayed: true, terms, ..Ticket::new(*offset, *entry) };
            self.set_aside(LaneId::of(key(entry), *offset), ticket, now);
            self.progress.settled_bytes -= i64::from(entry.size);
        }
        Ok(())
    }

    /// Notes that the caller deletes `count` dead letters. Call it after another operation.
    pub fn forget_dead(&mut self, count: usize) {
        self.progress.dead -= count as i64;
    }

    fn require_subjects(&self, subjects: &[Subject]) -> Result<(), Need> {
        self.leases.require_open()?;
        self.lanes.require(subjects.iter().map(|subject| self.lane_of(subject)))
    }

    fn lane_of(&self, subject: &Subject) -> LaneId {
        LaneId::for_message(self.mode, subject.offset, &subject.entry)
    }

    fn handle_of(&self, subject: &Subject) -> Option<Handle> {
        let near = self.leases.iter().filter(|lease| lease.id.block == block_of(subject.offset));
        let mut handles =
            near.map(|lease| Handle { token: lease.id.token, offset: subject.offset });
        handles.find(|handle| {
            self.leases.entry(*handle).is_some_and(|it| it.is_held() && subject.is(&it.ticket))
        })
    }

    fn first_in_lane(&self, subject: &Subject) -> Option<Ticket> {
        let first = self.lanes.get(self.lane_of(subject))?.peek().ok()?;
        first.filter(|ticket| subject.is(ticket))
    }
}

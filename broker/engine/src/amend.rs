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
        for subject in subjects {
            let lane = self.lane_of(subject);
            let held = self.handle_of(subject).and_then(|it| self.end(it, Outcome::Withdrawn, now));
            let ticket = if let Some(entry) = held {
                entry.ticket
            } else if let Some(waiting) = self.take_from_lane(subject) {
                waiting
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
            let (lane, is_subject) = (self.lane_of(subject), |ticket: &Ticket| subject.is(ticket));
            let found = self.lanes.get(lane).and_then(|lane| lane.find_in_front(is_subject));
            let Some(mut ticket) = found.filter(|it| !self.dismissals.has(it)) else { continue };
            if let Some(at) = retry_at {
                self.progress.retrying += i64::from(ticket.retry_at.is_none());
                ticket.retry_at = Some(at);
                ticket.terms.expires_at =
                    subject.entry.terms.expires_at.filter(|_| !ticket.replayed);
            }
            if let Some(left) = attempts_left {
                ticket.terms.max_attempts = Some(ticket.failures.saturating_add(left));
                // A suspect's last attempt is made alone.
                ticket.batch_limit =
                    ticket.batch_limit.map(|limit| if left > 1 { limit } else { 1 });
            }
            self.lanes.edit(lane, |lane| lane.replace(is_subject, ticket));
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
        if self.progress.dismissed > 0 {
            subjects.iter().try_for_each(|subject| self.dismissals.require(subject.offset))?;
        }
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

    /// A retry is never in a page, so it leaves no wait behind that would hold up its key.
    fn take_from_lane(&mut self, subject: &Subject) -> Option<Ticket> {
        let (id, is_subject) = (self.lane_of(subject), |ticket: &Ticket| subject.is(ticket));
        self.lanes.get(id)?.ends().find(|ticket| is_subject(ticket))?;
        let ticket = self.lanes.edit(id, |lane| lane.remove(is_subject))?;
        self.progress.aside -= 1;
        self.progress.retrying -= i64::from(ticket.retry_at.is_some());
        Some(ticket)
    }
}
